//! Ends deadlines in the background, many in one statement, so that an ack never waits for the store.

use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use crate::{
    store::{Outcome, SeqRange, Store},
    telemetry::Outage,
};

/// Past this, while the store is down, acks are dropped and their events escalate.
const QUEUE: usize = 100_000;

enum Job {
    Finish(SeqRange),
    Flush(oneshot::Sender<()>),
}

#[derive(Clone)]
pub struct Settler(mpsc::Sender<Job>);

impl Settler {
    pub fn start(store: Store, outcome: Outcome) -> Self {
        let (jobs, queue) = mpsc::channel(QUEUE);
        tokio::spawn(run(store, outcome, queue));
        Self(jobs)
    }

    pub fn settle(&self, range: SeqRange) {
        let _ = self.0.try_send(Job::Finish(range));
    }

    /// Waits until all that was handed over is in the store.
    pub async fn flush(&self) {
        let (reply, done) = oneshot::channel();
        let _ = self.0.send(Job::Flush(reply)).await;
        let _ = done.await;
    }
}

async fn run(store: Store, outcome: Outcome, mut queue: mpsc::Receiver<Job>) {
    let mut outage = Outage::of("settling deadlines");
    let mut jobs = Vec::new();
    while queue.recv_many(&mut jobs, 1000).await > 0 {
        let (mut ranges, mut waiting) = (Vec::new(), Vec::new());
        for job in jobs.drain(..) {
            match job {
                Job::Finish(range) => ranges.push(range),
                Job::Flush(reply) => waiting.push(reply),
            }
        }
        while !ranges.is_empty()
            && outage.watch(store.log().finish_deadlines(&ranges, outcome).await).is_err()
        {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        waiting.into_iter().for_each(|reply| _ = reply.send(()));
    }
}
