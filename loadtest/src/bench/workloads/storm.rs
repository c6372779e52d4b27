//! Every client drops, misses some events, and returns at the same moment.

use std::time::Duration;

use anyhow::{Context, Result};

use super::{in_batches, singly};
use crate::bench::Args;
use crate::bench::load::{Crowd, Plan, Until};
use crate::bench::report::{Figures, Metric};
use crate::bench::systems::System;

/// For the server to finish with the dropped connections and the new events.
const LULL: Duration = Duration::from_millis(300);

pub async fn measure(system: &mut System, args: &Args, figures: &mut Figures) -> Result<()> {
    let mut crowd = gather(system, args).await?;
    figures.insert(Metric::ReturnSeconds, leave_and_return(system, args, &mut crowd).await?);
    if system.name.is_seqgate() {
        fall_behind(system, args, &mut crowd).await?;
        let (gateway, _) = system.gateway()?;
        gateway.process.terminate().await?;
        gateway.restart().await?;
        let taken = crowd.come_back().await.context("return after a restart")?;
        figures.insert(Metric::RestartReturnSeconds, taken.as_secs_f64());
    }
    Ok(())
}

/// Clients that have each received an event, and so have a position to resume from.
pub async fn gather(system: &System, args: &Args) -> Result<Crowd> {
    let mut crowd = system.load.users(args.sizes.returning).await.context("set-up")?;
    system.load.publish(&filling(system, args, 1)).await.context("set-up")?;
    crowd.whole().await.context("set-up")?;
    Ok(crowd)
}

/// Returns the seconds from the first connection until every client is whole.
pub async fn leave_and_return(system: &System, args: &Args, crowd: &mut Crowd) -> Result<f64> {
    fall_behind(system, args, crowd).await?;
    Ok(crowd.come_back().await.context("return")?.as_secs_f64())
}

async fn fall_behind(system: &System, args: &Args, crowd: &mut Crowd) -> Result<()> {
    crowd.leave().await;
    system.load.publish(&filling(system, args, args.sizes.behind)).await.context("set-up")?;
    tokio::time::sleep(LULL).await;
    Ok(())
}

/// It is not timed, so each system gets the form that it stores fastest.
fn filling(system: &System, args: &Args, each: u32) -> Plan {
    let (users, until) = (args.sizes.returning, Until::EachChannelHas(each));
    match system.name.is_seqgate() {
        true => in_batches(args, users, until),
        false => Plan { batch: 20, ..singly(args, users, until) },
    }
}
