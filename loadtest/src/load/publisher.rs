//! Open-loop publishing. A pacer creates each batch at its intended time, whatever became of the last one,
//! so the time that a batch waits for a slow gateway is part of its latency.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use futures_util::{StreamExt, stream};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::ways::{Draft, Entrance, Failure, Mishap, OUTBOX_CONNECTIONS};
use super::{Run, Way};
use crate::oracle::{ChannelNo, Outcome};

/// Batches that may wait for one way in. Past it the pacer waits too, but keeps to its intended times.
const QUEUE: usize = 100_000;
const MOST_PIPELINED: usize = 500;
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const HANG_UP_AFTER: Duration = Duration::from_millis(1);

#[derive(Clone)]
pub struct Pace {
    pub ways: Vec<Way>,
    /// Events a second. None is as fast as they are confirmed.
    pub rate: Option<u32>,
    pub batch: usize,
    /// HTTP requests in flight at most.
    pub publishers: usize,
    pub mishap_percent: u8,
    pub attempt_timeout: Duration,
}

struct Batch {
    drafts: Vec<Draft>,
    intended_micros: u64,
    mishap: Option<Mishap>,
}

pub struct Publisher {
    run: Arc<Run>,
    pace: Pace,
    queues: Vec<(Way, mpsc::Sender<Batch>)>,
    lanes: JoinSet<()>,
    stopped: Arc<AtomicBool>,
}

impl Publisher {
    pub async fn open(run: &Arc<Run>, pace: Pace) -> Result<Self> {
        let (mut queues, mut lanes) = (Vec::new(), JoinSet::new());
        for &way in &pace.ways {
            let entrance = Entrance::open(way, &run.target).await?;
            let (queue, batches) = mpsc::channel(if pace.rate.is_some() { QUEUE } else { pace.publishers });
            let lane = Lane { run: run.clone(), entrance, attempt_timeout: pace.attempt_timeout };
            match way {
                Way::Http => lanes.spawn(lane.send_concurrently(batches, pace.publishers)),
                Way::Outbox => lanes.spawn(lane.send_concurrently(batches, OUTBOX_CONNECTIONS as usize)),
                Way::Stream => lanes.spawn(lane.send_in_order(batches)),
            };
            queues.push((way, queue));
        }
        Ok(Self { run: run.clone(), pace, queues, lanes, stopped: Arc::default() })
    }

    /// Publishes to the channels that `pick` names, until it names none or `stop` is called.
    pub fn start(&self, mut pick: impl FnMut(&mut StdRng) -> Option<ChannelNo> + Send + 'static) {
        let (run, pace, queues, stopped) =
            (self.run.clone(), self.pace.clone(), self.queues.clone(), self.stopped.clone());
        // A thread, because the runtime's timers would add up to a millisecond to every latency.
        std::thread::spawn(move || {
            let mut rng = StdRng::seed_from_u64(run.seed);
            let start = run.micros();
            for (count, (way, queue)) in (0..).zip(queues.iter().cycle()) {
                let intended_micros = match pace.rate {
                    Some(rate) => start + count * pace.batch as u64 * 1_000_000 / u64::from(rate),
                    None => run.micros(),
                };
                std::thread::sleep(Duration::from_micros(intended_micros.saturating_sub(run.micros())));
                if stopped.load(Ordering::Relaxed) {
                    return;
                }
                let channels = std::iter::from_fn(|| pick(&mut rng)).take(pace.batch);
                let drafts: Vec<_> =
                    channels.map(|channel| Draft::issue(&run, channel, intended_micros)).collect();
                let mishap = choose_mishap(&mut rng, *way, pace.mishap_percent);
                if drafts.is_empty()
                    || queue.blocking_send(Batch { drafts, intended_micros, mishap }).is_err()
                {
                    return;
                }
            }
        });
    }

    /// One more event on `channel` through each way in.
    pub async fn probe(&self, channel: ChannelNo) {
        for (_, queue) in &self.queues {
            let intended_micros = self.run.micros();
            let drafts = vec![Draft::issue(&self.run, channel, intended_micros)];
            let _ = queue.send(Batch { drafts, intended_micros, mishap: None }).await;
        }
    }

    pub fn stop(&self) {
        self.stopped.store(true, Ordering::Relaxed);
    }

    /// Waits for the pacer to end, and for every batch to have an outcome.
    pub async fn finish(mut self) {
        self.queues.clear();
        while self.lanes.join_next().await.is_some() {}
    }
}

fn choose_mishap(rng: &mut StdRng, way: Way, percent: u8) -> Option<Mishap> {
    let possible: &[Mishap] = match way {
        Way::Http => &[Mishap::Repeat, Mishap::RollBack, Mishap::HangUp],
        Way::Outbox => &[Mishap::Repeat, Mishap::RollBack, Mishap::CommitLate],
        Way::Stream => &[Mishap::Repeat],
    };
    if rng.random_ratio(percent.into(), 100) { possible.choose(rng).copied() } else { None }
}

struct Lane {
    run: Arc<Run>,
    entrance: Entrance,
    attempt_timeout: Duration,
}

impl Lane {
    async fn send_concurrently(self, mut batches: mpsc::Receiver<Batch>, limit: usize) {
        let lane = Arc::new(self);
        let sends = stream::poll_fn(|context| batches.poll_recv(context)).enumerate();
        sends
            .for_each_concurrent(limit, |(node, batch)| {
                let lane = lane.clone();
                async move { lane.send(batch, node).await }
            })
            .await;
    }

    /// A single writer, so that the stream's order is known. Batches that are waiting share a round trip,
    /// or on a busy machine the writer would fall behind for good.
    async fn send_in_order(self, mut batches: mpsc::Receiver<Batch>) {
        while let Some(mut batch) = batches.recv().await {
            while batch.drafts.len() < MOST_PIPELINED
                && let Ok(next) = batches.try_recv()
            {
                batch.drafts.extend(next.drafts);
            }
            batch.drafts.iter().for_each(|draft| self.run.oracle().take_turn(draft.event));
            self.send(batch, 0).await;
        }
    }

    async fn send(&self, batch: Batch, node: usize) {
        let events = batch.drafts.len() as u64;
        let outcome = match batch.mishap {
            Some(Mishap::RollBack) => {
                self.attempt(&batch, node, self.attempt_timeout).await;
                Outcome::RolledBack
            }
            Some(Mishap::HangUp) if !self.attempt(&batch, node, HANG_UP_AFTER).await => Outcome::Unknown,
            Some(Mishap::HangUp) => Outcome::Confirmed,
            _ => self.persist(&batch, node).await,
        };
        batch.drafts.iter().for_each(|draft| self.run.oracle().resolve(draft.event, outcome));
        if outcome == Outcome::Confirmed {
            self.run.meter().confirmed(self.run.micros().saturating_sub(batch.intended_micros), events);
            if batch.mishap == Some(Mishap::Repeat)
                && self.attempt(&batch, node + 1, self.attempt_timeout).await
            {
                self.run.meter().traffic.duplicates += events;
            }
        }
    }

    /// Retries with the same ids, on the next node each time.
    async fn persist(&self, batch: &Batch, mut node: usize) -> Outcome {
        let deadline = Duration::from_micros(batch.intended_micros) + self.run.patience * 2;
        while self.run.elapsed() < deadline && !self.run.is_decided() {
            if self.attempt(batch, node, self.attempt_timeout).await {
                return Outcome::Confirmed;
            }
            self.run.meter().traffic.retried += batch.drafts.len() as u64;
            node += 1;
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        self.run.meter().traffic.given_up += batch.drafts.len() as u64;
        Outcome::Unknown
    }

    async fn attempt(&self, batch: &Batch, node: usize, limit: Duration) -> bool {
        match tokio::time::timeout(limit, self.entrance.send(&self.run, &batch.drafts, batch.mishap, node))
            .await
        {
            Ok(Ok(())) => true,
            Ok(Err(Failure::Refused(reason))) => {
                self.run.fail(format!("a publish was refused: {reason}"));
                false
            }
            Ok(Err(Failure::Unknown)) | Err(_) => false,
        }
    }
}
