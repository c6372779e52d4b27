//! Steady load through every way in, on private servers that are broken one fault at a time.

mod inject;
mod schedule;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{ValueEnum, value_parser};

use self::inject::{inject, set_links};
use self::schedule::{Fault, Kind, schedule};
use crate::crowd::{Crowd, CrowdArgs, churn};
use crate::load::{ClientPlan, Fleet, Publisher, Run, RunArgs, Target};
use crate::report::{FaultRecord, Report};
use crate::servers::{Cluster, ClusterArgs, Link};

const MAX_REWIND: u64 = 1500;
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(2);
const LAST_BURST: Duration = Duration::from_millis(300);

#[derive(clap::Args)]
#[command(mut_arg("gateway_bin", |bin| bin.required(true)))]
pub struct Args {
    /// How many clients connect
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(4..=100_000))]
    clients: u32,
    /// The load goes on until every fault is over and at least this many events are confirmed
    #[arg(long, default_value_t = 20_000)]
    events: u32,
    #[command(flatten)]
    crowd: CrowdArgs,
    /// How many faults [default: one of each kind]
    #[arg(long)]
    faults: Option<u16>,
    /// The kinds of fault [default: all that apply to the store]
    #[arg(long, value_enum, value_delimiter = ',', value_name = "KINDS")]
    only: Vec<Kind>,
    /// Most faults last up to this long, and one in ten lasts five times as long
    #[arg(long, default_value = "1s", value_parser = humantime::parse_duration)]
    fault_length: Duration,
    /// Exit with 3 if delivery takes longer than this to be back after a fault, or to finish at the end
    #[arg(long, default_value = "5s", value_parser = humantime::parse_duration)]
    max_recovery: Duration,
    #[command(flatten)]
    run: RunArgs,
    #[command(flatten)]
    cluster: ClusterArgs,
}

impl Args {
    fn kinds(&self) -> Result<Vec<Kind>> {
        let store = self.cluster.store;
        for kind in &self.only {
            ensure!(kind.applies_to(store), "the fault {} does not apply to this --store", kind.name());
        }
        let wanted =
            |kind: &Kind| kind.applies_to(store) && (self.only.is_empty() || self.only.contains(kind));
        Ok(Kind::value_variants().iter().copied().filter(wanted).collect())
    }
}

pub async fn run(args: Args) -> Result<Report> {
    let kinds = args.kinds()?;
    let mut cluster = Cluster::start(&args.cluster, &["--drain=500ms".into()], true).await?;
    let run = Run::start(Target::of_cluster(&cluster, args.cluster.store)?, &args.run)?;
    let count = args.faults.map_or(kinds.len(), usize::from);
    let faults = schedule(run.seed, &kinds, count, cluster.nodes.len(), args.fault_length);
    run.note(&format!("seed {}: {count} faults on {}", run.seed, run.target.description));

    let (crowd, mut plans) = Crowd::gather(&run, args.clients as usize);
    expose(&mut plans, &cluster);
    let fleet = Fleet::connect(&run, plans).await?;
    let publisher = Publisher::open(&run, args.crowd.pace(&run, 256, ATTEMPT_TIMEOUT)).await?;
    let channels = crowd.clone();
    publisher.start(move |rng| channels.pick_channel(rng));

    let mut trial = Trial { run: &run, cluster: &mut cluster, fleet: &fleet, publisher: &publisher, crowd };
    let (records, stalled) = tokio::select! {
        endured = trial.endure(&faults, &args) => endured?,
        never = churn(&fleet, run.seed, args.crowd.churn, MAX_REWIND) => match never {},
    };
    publisher.finish().await;
    run.phase("settling", 1);
    let quiet_since = run.elapsed();
    let gave_up = records.last().is_some_and(|record| record.recovery.is_none());
    let settled = !gave_up && run.delivered().await;
    let quiet_end = settled.then(|| run.elapsed() - quiet_since);
    cluster.ensure_running()?;

    let mut report = Report::new("chaos", &run, run.target.ways(), run.conclude(fleet, false).await?);
    report.add_faults(records, args.max_recovery);
    if !gave_up {
        report.add_quiet_end(quiet_end.filter(|_| !stalled), args.max_recovery);
    }
    Ok(report)
}

/// Puts every fourth client behind the proxies, where it must notice a silent link by itself,
/// and has a few ask for another user's channel.
fn expose(plans: &mut [ClientPlan], cluster: &Cluster) {
    let proxies = cluster.nodes.iter().flat_map(|node| &node.client_link);
    let urls: Vec<_> = proxies.map(|proxy| format!("http://127.0.0.1:{}", proxy.port)).collect();
    for (turn, plan) in plans.iter_mut().step_by(4).enumerate() {
        let mut urls = urls.clone();
        let first = turn % urls.len();
        urls.rotate_left(first);
        plan.urls = Some(Arc::from(urls));
        plan.silence = Duration::from_millis(1500);
    }
    let someone_elses = plans[0].channels[0];
    plans.iter_mut().skip(3).step_by(50).for_each(|plan| plan.forbidden = Some(someone_elses));
}

struct Trial<'a> {
    run: &'a Run,
    cluster: &'a mut Cluster,
    fleet: &'a Fleet,
    publisher: &'a Publisher,
    crowd: Crowd,
}

impl Trial<'_> {
    /// Stops early once a guarantee is broken, or delivery does not come back. Also says whether delivery
    /// stalled after the last fault, which cuts the load short.
    async fn endure(&mut self, faults: &[Fault], args: &Args) -> Result<(Vec<FaultRecord>, bool)> {
        let run = self.run;
        let spacing = f64::from(args.events) / f64::from(args.crowd.rate) / (faults.len() + 1) as f64;
        let began = run.elapsed();
        let mut records = Vec::new();
        run.phase("faults", faults.len() as u64);
        for (number, fault) in (1..).zip(faults) {
            let due = began + Duration::from_secs_f64(spacing * f64::from(number));
            tokio::time::sleep(due.saturating_sub(run.elapsed())).await;
            let record = self.suffer(fault, number).await?;
            let recovered = record.recovery.is_some();
            records.push(record);
            run.progress(number.into());
            if !recovered || run.is_decided() {
                self.publisher.stop();
                return Ok((records, false));
            }
        }
        let mut stalled = false;
        while run.oracle().confirmed() < args.events.into() && !stalled {
            stalled = run.delivered_within(run.patience).await.is_err();
            tokio::time::sleep(LAST_BURST).await;
        }
        self.end_quietly().await;
        Ok((records, stalled))
    }

    /// Delivery is back when all that was published up to the fault's end, and one more event
    /// through each way in, has reached every entitled client.
    async fn suffer(&mut self, fault: &Fault, number: u32) -> Result<FaultRecord> {
        let run = self.run;
        self.cluster.ensure_running()?;
        let start = run.elapsed();
        let end = inject(fault, run, self.cluster, self.fleet).await?;
        self.publisher.probe(self.crowd.everyone).await;
        let back = run.delivered_within(run.patience).await.map(|()| run.elapsed() - end);

        let kind = fault.kind.name();
        let node = fault.kind.hits_one_node().then_some(fault.node + 1);
        let place = node.map(|node| format!(" on node {node}")).unwrap_or_default();
        let result = match &back {
            Ok(took) => format!("back in {:.2} s", took.as_secs_f64()),
            Err(awaited) => format!("not back: {awaited}"),
        };
        run.note(&format!(
            "fault {number}: {kind}{place} for {:.2} s, {result}",
            (end - start).as_secs_f64()
        ));
        let recovery = back.ok().map(|took| took.as_secs_f64());
        Ok(FaultRecord { kind, node, start: start.as_secs_f64(), end: end.as_secs_f64(), recovery })
    }

    /// The last events are committed while pub/sub is lost, and nothing follows that could reveal them.
    async fn end_quietly(&self) {
        set_links(&self.cluster.nodes, |node| &node.redis_link, Link::Silent);
        tokio::time::sleep(LAST_BURST).await;
        self.publisher.stop();
        tokio::time::sleep(LAST_BURST).await;
        set_links(&self.cluster.nodes, |node| &node.redis_link, Link::Open);
    }
}
