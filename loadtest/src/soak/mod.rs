//! Steady load with client churn, while watching whether anything keeps growing.

mod gauges;
mod trend;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;

use self::gauges::Gauges;
pub use self::trend::{Trend, Unit};
use crate::crowd::{Crowd, churn};
use crate::load::{Fleet, Pace, Publisher, Run, RunArgs, TargetArgs};
use crate::report::Report;

const MOST_SAMPLES: u32 = 240;

#[derive(clap::Args)]
pub struct Args {
    /// How long to keep up the load
    #[arg(long, default_value = "20m", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// How many clients connect
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    clients: u32,
    /// Events a second, over every way in that is reachable
    #[arg(long, default_value_t = 500, value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    /// Events in each request or transaction
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u16).range(1..=999))]
    batch: u16,
    /// Clients a second that drop their connection and return, half of them under a new client id
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u32).range(..=10_000))]
    churn: u32,
    /// The retention, dedupe window and buffer lifetime of private nodes. Keep it well under half the duration
    #[arg(long, default_value = "1m", value_parser = humantime::parse_duration, conflicts_with = "url")]
    retention: Duration,
    #[command(flatten)]
    run: RunArgs,
    #[command(flatten)]
    target: TargetArgs,
}

pub async fn run(args: Args) -> Result<Report> {
    ensure!(args.duration.as_secs() >= 2, "--duration must be at least 2s");
    let flags = ["retention", "dedupe-window", "buffer-ttl"]
        .map(|flag| format!("--{flag}={}s", args.retention.as_secs()));
    let (target, cluster) = args.target.open(&flags).await?;
    let run = Run::start(target, &args.run)?;
    let gauges = Gauges::open(&run.target, cluster.as_ref()).await?;
    let pace = Pace {
        ways: run.target.ways(),
        rate: Some(args.rate),
        batch: args.batch.into(),
        publishers: 64,
        mishap_percent: 3,
        attempt_timeout: run.patience,
    };
    let publisher = Publisher::open(&run, pace).await?;
    let (crowd, plans) = Crowd::gather(&run, args.clients as usize);
    let fleet = Fleet::connect(&run, plans).await?;
    publisher.start(move |rng| crowd.pick_channel(rng));

    // Nobody rewinds, because what lies behind a client may have expired.
    let trends = tokio::select! {
        trends = watch(&run, gauges, args.duration) => trends?,
        never = churn(&fleet, run.seed, args.churn, 0) => match never {},
    };
    publisher.stop();
    publisher.finish().await;
    run.delivered().await;

    let mut report = run.conclude("soak", fleet, true).await?;
    report.via = run.target.ways();
    report.add_trends(trends);
    Ok(report)
}

async fn watch(run: &Run, mut gauges: Gauges<'_>, duration: Duration) -> Result<Vec<Trend>> {
    let count = MOST_SAMPLES.min((duration.as_secs() * 4).try_into().unwrap_or(u32::MAX));
    let mut series = BTreeMap::<String, (Unit, Vec<_>)>::new();
    let mut ticks = tokio::time::interval(duration / count);
    run.phase("soaking", count.into());
    for done in (0..=count).take_while(|_| !run.is_decided()) {
        ticks.tick().await;
        for (name, unit, value) in gauges.read().await? {
            series.entry(name).or_insert((unit, Vec::new())).1.push((run.elapsed().as_secs_f64(), value));
        }
        run.progress(done.into());
    }
    Ok(series.into_iter().map(|(name, (unit, samples))| Trend::of(name, unit, samples)).collect())
}
