//! Group commit: the requests that arrive while one commit is in flight share the next.
//!
//! It runs in a task of its own, so a caller who hangs up cancels nothing.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use tokio::sync::{mpsc, oneshot};

use super::{Committer, IngestError, Request, Verdict};
use crate::{store::StoreError, telemetry::Outage};

const GROUP_EVENTS: usize = 4000;
const GROUP_BYTES: usize = 8 << 20;
/// Roughly what a request holds beside its body.
const REQUEST_OVERHEAD: usize = 2048;

/// One request's share of the memory that publishes may hold. Dropping it gives the share back.
/// The default one is alone under a bound of its own, and so is never refused.
#[derive(Default)]
pub struct Admission {
    pending: Arc<AtomicUsize>,
    limit: usize,
    bytes: usize,
}

impl Admission {
    /// A request that is alone is always admitted, so that no allowed size is refused for ever.
    pub fn grow(&mut self, bytes: usize) -> Result<(), IngestError> {
        self.bytes += bytes;
        let pending = self.pending.fetch_add(bytes, Relaxed) + bytes;
        if pending > self.limit && pending > self.bytes { Err(IngestError::Overloaded) } else { Ok(()) }
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.pending.fetch_sub(self.bytes, Relaxed);
    }
}

struct Job {
    request: Request,
    admission: Admission,
    reply: oneshot::Sender<Verdict>,
}

pub struct GroupCommit {
    jobs: mpsc::UnboundedSender<Job>,
    pending: Arc<AtomicUsize>,
    limit: usize,
}

impl GroupCommit {
    pub fn start(committer: Arc<Committer>, max_pending: usize) -> Self {
        let (jobs, queue) = mpsc::unbounded_channel();
        tokio::spawn(run(committer, queue));
        Self { jobs, pending: Arc::default(), limit: max_pending }
    }

    /// Users may fill only half of the bound, so that they can never keep the backend out.
    pub fn admit(&self, user: bool) -> Result<Admission, IngestError> {
        let mut admission = Admission {
            pending: self.pending.clone(),
            limit: if user { self.limit / 2 } else { self.limit },
            bytes: 0,
        };
        admission.grow(REQUEST_OVERHEAD).map(|()| admission)
    }

    pub async fn publish(&self, request: Request, admission: Admission) -> Verdict {
        let (reply, verdict) = oneshot::channel();
        let _ = self.jobs.send(Job { request, admission, reply });
        verdict.await.map_err(|_| StoreError::new("the gateway is stopping"))?
    }

    pub fn is_idle(&self) -> bool {
        self.pending.load(Relaxed) == 0
    }
}

async fn run(committer: Arc<Committer>, mut queue: mpsc::UnboundedReceiver<Job>) {
    let mut outage = Outage::of("committing to the log");
    let mut waiting = VecDeque::new();
    loop {
        if waiting.is_empty() {
            let Some(job) = queue.recv().await else { return };
            waiting.push_back(job);
        }
        waiting.extend(std::iter::from_fn(|| queue.try_recv().ok()));
        let group = waiting.drain(..group_length(&waiting));
        let (requests, callers): (Vec<_>, Vec<_>) =
            group.map(|job| (job.request, (job.admission, job.reply))).unzip();
        match outage.watch(committer.commit(&requests).await) {
            Ok(verdicts) => {
                callers.into_iter().zip(verdicts).for_each(|((_, reply), verdict)| drop(reply.send(verdict)))
            }
            // Those behind it would each wait out the same timeout, one group after another.
            Err(error) => {
                let replies =
                    callers.into_iter().map(|(_, reply)| reply).chain(waiting.drain(..).map(|job| job.reply));
                replies.for_each(|reply| drop(reply.send(Err(error.clone().into()))));
            }
        }
    }
}

/// A producer's batch is judged against what is committed, so its next one waits for the next group.
fn group_length(waiting: &VecDeque<Job>) -> usize {
    let (mut events, mut bytes, mut producers) = (0, 0, Vec::new());
    let fits = |job: &&Job| {
        let producer = job.request.producer.as_ref().map(|claim| claim.name.clone());
        let fits = events < GROUP_EVENTS
            && bytes < GROUP_BYTES
            && producer.as_ref().is_none_or(|name| !producers.contains(name));
        events += job.request.events.len();
        bytes += job.admission.bytes;
        producers.extend(producer);
        fits
    };
    waiting.iter().take_while(fits).count()
}
