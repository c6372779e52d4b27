//! Publishing and replay on an empty store, then on one with many events in many more channels.

use std::time::Duration;

use anyhow::Result;
use indicatif::ProgressBar;

use super::ingest::ensure_all_stored;
use super::{in_batches, singly, storm, warm_up};
use crate::bench::Args;
use crate::bench::load::Until;
use crate::bench::report::{Figures, Metric, median};
use crate::bench::systems::System;

pub const MORE_CHANNELS: u32 = 10;
/// Filling takes minutes, so the measurements are repeated within one fill.
const REPEATS: usize = 3;

pub async fn measure(system: &mut System, args: &Args, figures: &mut Figures) -> Result<()> {
    let (users, more_users) = (args.sizes.users, args.sizes.users * MORE_CHANNELS);
    figures.insert(Metric::EmptyPublish, publish_rate(system, args, users).await?);
    figures.insert(Metric::EmptyReturn, return_seconds(system, args).await?);

    let goal = u64::from(args.sizes.stored_events);
    let progress = ProgressBar::new(goal);
    while system.load.ledger.total() < goal {
        let each = (goal - system.load.ledger.total()).div_ceil(more_users.into()).min(10);
        system.load.publish(&in_batches(args, more_users, Until::EachChannelHas(each as u32))).await?;
        progress.set_position(system.load.ledger.total());
    }
    progress.finish_and_clear();
    ensure_all_stored(system).await?;
    // The fill's dirty pages would otherwise be written during the measurements.
    if let Ok(mut database) = system.database().await {
        sqlx::query("checkpoint").execute(&mut database).await?;
    }
    tokio::time::sleep(Duration::from_secs(1)).await;

    figures.insert(Metric::LargePublish, publish_rate(system, args, users).await?);
    figures.insert(Metric::WidePublish, publish_rate(system, args, more_users).await?);
    figures.insert(Metric::LargeReturn, return_seconds(system, args).await?);
    Ok(())
}

async fn publish_rate(system: &System, args: &Args, users: u32) -> Result<f64> {
    system.load.publish(&singly(args, users, warm_up(args))).await?;
    let mut rates = [0.0; REPEATS];
    for rate in &mut rates {
        let published = system.load.publish(&singly(args, users, Until::Elapsed(args.duration))).await?;
        *rate = published.per_second_until(published.confirmed);
    }
    Ok(median(&mut rates))
}

async fn return_seconds(system: &System, args: &Args) -> Result<f64> {
    let mut crowd = storm::gather(system, args).await?;
    let mut times = [0.0; REPEATS];
    for time in &mut times {
        *time = storm::leave_and_return(system, args, &mut crowd).await?;
    }
    crowd.leave().await;
    Ok(median(&mut times))
}
