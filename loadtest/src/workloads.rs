//! The five workloads that inject no faults.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::value_parser;
use rand::seq::IndexedRandom;

use crate::load::{ClientPlan, Fleet, Order, Pace, Publisher, Run, RunArgs, TargetArgs, Way, fill_outbox};
use crate::oracle::ChannelNo;
use crate::report::{Figure, Report};
use crate::servers::Cluster;

/// The gateway samples its own memory about once a second.
const GAUGE_DELAY: Duration = Duration::from_millis(1100);

#[derive(clap::Args)]
pub struct Idle {
    /// How long to hold the connections
    #[arg(long, default_value = "10s", value_parser = humantime::parse_duration)]
    duration: Duration,
    #[command(flatten)]
    setup: Setup,
}

#[derive(clap::Args)]
pub struct Storm {
    /// How many events each client misses
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..=100_000))]
    behind: u32,
    #[command(flatten)]
    setup: Setup,
}

#[derive(clap::Args)]
#[command(mut_arg("via", |via| via.hide(true).default_value("outbox")))]
pub struct Backlog {
    /// How many rows
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u32).range(1..=10_000_000))]
    events: u32,
    #[command(flatten)]
    setup: Setup,
}

#[derive(clap::Args)]
struct Setup {
    /// How many clients connect
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    clients: u32,
    /// The ways to publish, used in turn
    #[arg(long, value_enum, value_delimiter = ',', default_value = "http")]
    via: Vec<Way>,
    #[command(flatten)]
    run: RunArgs,
    #[command(flatten)]
    target: TargetArgs,
}

#[derive(clap::Args)]
pub struct Paced {
    /// Events a second, or 0 for as many as are confirmed
    #[arg(long, default_value_t = 100)]
    rate: u32,
    /// How long to publish
    #[arg(long, default_value = "10s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Events in each request or transaction
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..=1000))]
    batch: u16,
    /// HTTP requests in flight at most
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u16).range(1..))]
    publishers: u16,
    /// The share of publishes that are repeated, rolled back, committed late or hung up on
    #[arg(long, value_name = "PERCENT", default_value_t = 0, value_parser = value_parser!(u8).range(..=100))]
    mishaps: u8,
    #[command(flatten)]
    setup: Setup,
}

struct Stage {
    run: Arc<Run>,
    cluster: Option<Cluster>,
    clients: usize,
    via: Vec<Way>,
}

impl Stage {
    async fn open(setup: Setup) -> Result<Self> {
        let (target, cluster) = setup.target.open(&["--drain=0s".into()]).await?;
        let mut via = Vec::new();
        for way in setup.via {
            via.extend((!via.contains(&way)).then_some(way));
        }
        Ok(Self { run: Run::start(target, &setup.run)?, cluster, clients: setup.clients as usize, via })
    }

    /// Each client reads its user's own channel, or else `shared`. Returns the channels that are read.
    async fn connect(&self, shared: Option<ChannelNo>) -> Result<(Fleet, Vec<ChannelNo>)> {
        let users = (0..self.clients).map(|number| match shared {
            Some(channel) => (format!("{}-{number}", self.run.name), channel),
            None => self.run.add_user(number),
        });
        let plans: Vec<_> = users.map(|(user, channel)| ClientPlan::new(user, vec![channel])).collect();
        let channels = plans.iter().map(|plan| plan.channels[0]).collect();
        Ok((Fleet::connect(&self.run, plans).await?, channels))
    }

    /// Publishes `each` events to every channel, as fast as they are confirmed.
    async fn publish_to_all(&self, channels: Vec<ChannelNo>, each: usize) -> Result<()> {
        let pace = Pace {
            ways: self.via.clone(),
            rate: None,
            batch: (channels.len() / self.via.len()).clamp(1, 100),
            publishers: 4,
            mishap_percent: 0,
            attempt_timeout: self.run.patience,
        };
        self.run.phase("publishing", 1);
        let publisher = Publisher::open(&self.run, pace).await?;
        let mut channels = std::iter::repeat_n(channels, each).flatten();
        publisher.start(move |_| channels.next());
        publisher.finish().await;
        Ok(())
    }

    async fn memory_bytes(&self) -> Result<f64> {
        match &self.cluster {
            Some(cluster) => {
                Ok(cluster.nodes.iter().map(|it| it.gateway.process.usage().memory_bytes as f64).sum())
            }
            None => {
                tokio::time::sleep(GAUGE_DELAY).await;
                self.run.target.memory_bytes().await
            }
        }
    }

    async fn conclude(
        mut self,
        workload: &'static str,
        fleet: Fleet,
        figures: Vec<Figure>,
    ) -> Result<Report> {
        self.cluster.iter_mut().try_for_each(Cluster::ensure_running)?;
        let conclusion = self.run.conclude(fleet, !self.run.target.is_private).await?;
        Ok(Report { figures, ..Report::new(workload, &self.run, self.via, conclusion) })
    }
}

pub async fn idle(Idle { duration, setup }: Idle) -> Result<Report> {
    let stage = Stage::open(setup).await?;
    let before = stage.memory_bytes().await?;
    let started = Instant::now();
    let (fleet, channels) = stage.connect(None).await?;
    let mut figures = vec![Figure::seconds("time to connect all", started.elapsed())];
    stage.run.hold("idling", duration).await;
    let each = (stage.memory_bytes().await? - before) / stage.clients as f64;
    figures.push(Figure::new("gateway memory for each connection", each / 1024.0, "KiB"));
    stage.publish_to_all(channels, 1).await?;
    stage.run.delivered().await;
    stage.conclude("idle", fleet, figures).await
}

pub async fn paced(args: Paced, broadcast: bool) -> Result<Report> {
    let stage = Stage::open(args.setup).await?;
    let run = &stage.run;
    let pace = Pace {
        ways: stage.via.clone(),
        rate: (args.rate > 0).then_some(args.rate),
        batch: args.batch.into(),
        publishers: args.publishers.into(),
        mishap_percent: args.mishaps,
        attempt_timeout: run.patience,
    };
    // A paced run is a number of events, so that a pacer that fell behind still sends them all.
    let mut quota = pace.rate.map(|rate| 0..(f64::from(rate) * args.duration.as_secs_f64()).ceil() as u64);
    let publisher = Publisher::open(run, pace).await?;
    let (fleet, channels) = stage.connect(broadcast.then(|| run.add_channel("all"))).await?;

    let started = Instant::now();
    publisher.start(move |rng| {
        quota.as_mut().map_or(Some(0), Iterator::next)?;
        channels.choose(rng).copied()
    });
    run.hold("publishing", args.duration).await;
    if args.rate == 0 || run.is_decided() {
        publisher.stop();
    }
    publisher.finish().await;
    run.delivered().await;
    let seconds = started.elapsed().as_secs_f64();

    let mut report = stage.conclude(if broadcast { "broadcast" } else { "users" }, fleet, Vec::new()).await?;
    report.figures = vec![
        Figure::new("events stored", report.counts.stored as f64 / seconds, "a second"),
        Figure::new("deliveries", report.counts.deliveries as f64 / seconds, "a second"),
    ];
    Ok(report)
}

pub async fn storm(Storm { behind, setup }: Storm) -> Result<Report> {
    let stage = Stage::open(setup).await?;
    let (fleet, channels) = stage.connect(None).await?;
    // A first event gives each client a seq and a mark to return with.
    stage.publish_to_all(channels.clone(), 1).await?;
    stage.run.delivered().await;
    fleet.order_all(Order::Disconnect);
    fleet.wait_for(|online| online == 0).await?;
    stage.publish_to_all(channels, behind as usize).await?;

    stage.run.phase("returning", fleet.len() as u64);
    let started = Instant::now();
    fleet.order_all(Order::Connect);
    fleet.wait_for(|online| online == fleet.len()).await?;
    let whole =
        stage.run.delivered().await.then(|| Figure::seconds("time until all are whole", started.elapsed()));
    stage.conclude("storm", fleet, Vec::from_iter(whole)).await
}

pub async fn backlog(Backlog { events, setup }: Backlog) -> Result<Report> {
    ensure!(setup.via == [Way::Outbox], "a backlog goes only through the outbox");
    let stage = Stage::open(setup).await?;
    let (fleet, channels) = stage.connect(None).await?;
    fill_outbox(&stage.run, &Vec::from_iter(channels.into_iter().cycle().take(events as usize))).await?;
    stage.run.phase("relaying", 1);
    let started = Instant::now();
    let mut figures = Vec::new();
    if stage.run.delivered().await {
        figures.push(Figure::seconds("time to deliver the backlog", started.elapsed()));
        figures.push(Figure::new(
            "events relayed",
            events as f64 / started.elapsed().as_secs_f64(),
            "a second",
        ));
    }
    stage.conclude("backlog", fleet, figures).await
}
