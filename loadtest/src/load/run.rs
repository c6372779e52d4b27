//! The state that a run's publishers and clients share, its progress bar, and its end.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};

use super::event::Events;
use super::meter::{Measurements, Meter};
use super::{Fleet, Target, audit};
use crate::oracle::{ChannelNo, Oracle, Verdict};

const TICK: Duration = Duration::from_millis(250);
const POLL: Duration = Duration::from_millis(5);
/// Without a terminal, progress is a line this often.
const TICKS_A_LINE: u64 = 60;

#[derive(clap::Args)]
#[command(next_help_heading = "Any run")]
pub struct RunArgs {
    /// Decides the choice of channels, the churn and the faults [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// The size of each payload
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(64..=1 << 20))]
    payload_bytes: u32,
    /// How long to wait without progress before an event counts as lost
    #[arg(long, default_value = "30s", value_parser = humantime::parse_duration)]
    pub patience: Duration,
}

/// What a run has found, once it is over.
pub struct Conclusion {
    pub clients: usize,
    pub verdict: Verdict,
    pub measured: Measurements,
}

pub struct Run {
    /// Part of every channel and user, so that a run meets no other data.
    pub name: String,
    pub seed: u64,
    pub target: Target,
    pub events: Events,
    pub patience: Duration,
    pub(super) online: AtomicUsize,
    started: Instant,
    oracle: Mutex<Oracle>,
    meter: Mutex<Meter>,
    failure: OnceLock<String>,
    bar: ProgressBar,
}

impl Run {
    pub fn start(target: Target, args: &RunArgs) -> Result<Arc<Self>> {
        let name = format!("loadtest-{:08x}", rand::random::<u32>());
        let style =
            ProgressStyle::with_template("{elapsed_precise} {prefix:10} {bar:20} {percent:>3}% {wide_msg}")?;
        let run = Arc::new(Self {
            events: Events::new(&name, args.payload_bytes as usize),
            name,
            seed: args.seed.unwrap_or_else(|| rand::random::<u32>().into()),
            target,
            patience: args.patience,
            online: AtomicUsize::new(0),
            started: Instant::now(),
            oracle: Mutex::default(),
            meter: Mutex::new(Meter::new()),
            failure: OnceLock::new(),
            bar: ProgressBar::new(1).with_style(style).with_finish(ProgressFinish::AndClear),
        });
        tokio::spawn(keep_time(Arc::downgrade(&run)));
        Ok(run)
    }

    pub fn oracle(&self) -> MutexGuard<'_, Oracle> {
        self.oracle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn meter(&self) -> MutexGuard<'_, Meter> {
        self.meter.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    pub(super) fn micros(&self) -> u64 {
        self.elapsed().as_micros() as u64
    }

    pub fn online(&self) -> usize {
        self.online.load(Ordering::Relaxed)
    }

    /// A new user, with that user's own channel.
    pub fn add_user(&self, number: usize) -> (String, ChannelNo) {
        let user = format!("{}-{number}", self.name);
        let channel = self.oracle().add_channel(format!("user:{user}"));
        (user, channel)
    }

    pub fn add_channel(&self, name: &str) -> ChannelNo {
        self.oracle().add_channel(format!("{}:{name}", self.name))
    }

    pub fn phase(&self, name: &'static str, steps: u64) {
        self.bar.set_prefix(name);
        self.bar.set_position(0);
        self.bar.set_length(steps.max(1));
    }

    pub fn progress(&self, step: u64) {
        self.bar.set_position(step);
    }

    pub fn note(&self, line: &str) {
        self.bar.suspend(|| eprintln!("{line}"));
    }

    /// The run cannot go on, for a reason that says nothing about the guarantees.
    pub(super) fn fail(&self, reason: String) {
        let _ = self.failure.set(reason);
    }

    pub(super) fn check(&self) -> Result<()> {
        match self.failure.get() {
            Some(reason) => bail!("{reason}"),
            None => Ok(()),
        }
    }

    /// Whether more load could not change the result.
    pub fn is_decided(&self) -> bool {
        self.failure.get().is_some() || self.oracle().is_broken()
    }

    /// Lets `duration` pass, or less if the run is decided.
    pub async fn hold(&self, phase: &'static str, duration: Duration) {
        self.phase(phase, duration.as_millis() as u64);
        let started = Instant::now();
        while started.elapsed() < duration && !self.is_decided() {
            self.progress(started.elapsed().as_millis() as u64);
            tokio::time::sleep(TICK.min(duration.saturating_sub(started.elapsed()))).await;
        }
    }

    /// Waits until all that has been published so far has reached every client.
    /// It gives up, saying what is missing, when the run is decided or after `limit`.
    pub async fn delivered_within(&self, limit: Duration) -> Result<(), String> {
        let (events, started) = (self.oracle().issued(), Instant::now());
        while !self.oracle().has_delivered(events) {
            if self.is_decided() {
                return Err("the run has already failed".into());
            }
            if started.elapsed() > limit {
                return Err(self.oracle().awaited(events));
            }
            tokio::time::sleep(POLL).await;
        }
        Ok(())
    }

    /// The same, but for as long as deliveries keep coming. What never comes is left to the verdict.
    pub async fn delivered(&self) -> bool {
        loop {
            let before = self.oracle().deliveries();
            if self.delivered_within(self.patience).await.is_ok() {
                return true;
            }
            if self.is_decided() || self.oracle().deliveries() == before {
                return false;
            }
        }
    }

    /// Compares the log with what was seen, and sends the clients home. Publishing must have ended.
    /// `may_expire` says that retention may have removed events of this run.
    pub async fn conclude(&self, fleet: Fleet, may_expire: bool) -> Result<Conclusion> {
        self.check()?;
        let verdict = audit::judge(self, may_expire).await?;
        let clients = fleet.len();
        self.meter().tick(self.elapsed().as_secs_f64(), self.online());
        self.bar.finish_and_clear();
        fleet.dismiss().await;
        Ok(Conclusion { clients, verdict, measured: self.meter().take() })
    }
}

async fn keep_time(run: Weak<Run>) {
    for count in 1.. {
        tokio::time::sleep(TICK).await;
        let Some(run) = run.upgrade().filter(|run| !run.bar.is_finished()) else { return };
        // Long runs are sampled less finely, so that their reports stay small.
        if count % (1 + count / 600) == 0 {
            run.meter().tick(run.elapsed().as_secs_f64(), run.online());
        }
        let events = HumanCount(run.oracle().issued() as u64);
        let deliveries = HumanCount(run.oracle().deliveries());
        let online = HumanCount(run.online() as u64);
        let status = format!("{events} events, {deliveries} deliveries, {online} online");
        if run.bar.is_hidden() && count % TICKS_A_LINE == 0 {
            eprintln!("{:.0?} {}: {status}", run.elapsed(), run.bar.prefix());
        }
        run.bar.set_message(status);
    }
}
