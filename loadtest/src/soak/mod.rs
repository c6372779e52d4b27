//! Steady load with client churn, while watching whether anything keeps growing.

mod gauges;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;

use self::gauges::Gauges;
use crate::crowd::{Crowd, CrowdArgs, churn};
use crate::load::{Fleet, Publisher, Run, RunArgs, TargetArgs};
use crate::report::Report;
use crate::servers::Cluster;
use crate::trend::{Trend, Unit};

const MOST_SAMPLES: u32 = 240;

#[derive(clap::Args)]
pub struct Args {
    /// How long to keep up the load
    #[arg(long, default_value = "20m", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// How many clients connect
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    clients: u32,
    #[command(flatten)]
    crowd: CrowdArgs,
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
    let (target, mut cluster) = args.target.open(&flags).await?;
    let run = Run::start(target, &args.run)?;
    let gauges = Gauges::open(&run.target, cluster.as_ref()).await?;
    let publisher = Publisher::open(&run, args.crowd.pace(&run, 64, run.patience)).await?;
    let (crowd, plans) = Crowd::gather(&run, args.clients as usize);
    let fleet = Fleet::connect(&run, plans).await?;
    publisher.start(move |rng| crowd.pick_channel(rng));

    // Nobody rewinds, because what lies behind a client may have expired.
    let trends = tokio::select! {
        trends = watch(&run, gauges, args.duration) => trends?,
        never = churn(&fleet, run.seed, args.crowd.churn, 0) => match never {},
    };
    publisher.stop();
    publisher.finish().await;
    run.delivered().await;
    cluster.iter_mut().try_for_each(Cluster::ensure_running)?;

    let mut report = Report::new("soak", &run, run.target.ways(), run.conclude(fleet, true).await?);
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
