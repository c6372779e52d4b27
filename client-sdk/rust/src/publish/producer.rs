//! A named publisher that commits its checkpoint with its events, and that a newer copy of it fences.

use std::sync::atomic::{AtomicU32, Ordering};

use seqgate_protocol::ErrorCode;
use serde::{Deserialize, Serialize};

use super::{Batch, BatchAnswer, NewEvent, Published, Publisher};
use crate::Error;

#[derive(Debug, Deserialize)]
pub(super) struct Epoch {
    name: String,
    epoch: u64,
    checkpoint: Option<String>,
}

#[derive(Serialize)]
pub(super) struct Stamp<'a> {
    name: &'a str,
    epoch: u64,
    seq: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    checkpoint: Option<&'a str>,
}

/// One epoch of a producer, from [`Publisher::producer`].
#[derive(Debug)]
pub struct Producer {
    publisher: Publisher,
    current: Epoch,
    committed: u64,
    in_doubt: bool,
}

impl Producer {
    pub(super) fn new(publisher: Publisher, current: Epoch) -> Self {
        Self { publisher, current, committed: 0, in_doubt: false }
    }

    /// Rises each time that the name is opened.
    pub fn epoch(&self) -> u64 {
        self.current.epoch
    }

    /// The last checkpoint that was committed, in this epoch or an earlier one.
    pub fn checkpoint(&self) -> Option<&str> {
        self.current.checkpoint.as_deref()
    }

    /// Commits the events and the checkpoint together, or neither. `None` keeps the checkpoint as it is.
    ///
    /// A refusal with [`ErrorCode::ProducerFenced`] means that another copy has taken over: stop. If a call
    /// is cancelled, or fails when an attempt may have been committed, later calls fail with [`Error::InDoubt`].
    pub async fn commit(
        &mut self,
        events: &[NewEvent],
        checkpoint: Option<&str>,
    ) -> Result<Vec<Published>, Error> {
        // Other events under a seq that may have been used would be taken for a repeat, and dropped.
        if std::mem::replace(&mut self.in_doubt, true) {
            return Err(Error::InDoubt);
        }
        let Epoch { name, epoch, .. } = &self.current;
        let stamp = Stamp { name, epoch: *epoch, seq: self.committed + 1, checkpoint };
        let (batch, attempts) = (Batch { events, producer: Some(stamp) }, AtomicU32::new(0));
        let result = self.publisher.call::<BatchAnswer>(|http| {
            attempts.fetch_add(1, Ordering::Relaxed);
            batch.request(http)
        });
        let result = result.await.map(|answer| answer.events);
        match &result {
            Ok(_) => {
                (self.committed, self.in_doubt) = (self.committed + 1, false);
                self.current.checkpoint = checkpoint.map(str::to_owned).or(self.current.checkpoint.take());
            }
            Err(error) => self.in_doubt = !leaves_no_doubt(error, attempts.into_inner()),
        }
        result
    }
}

/// Whether the next batch can safely take the seq of one that ended with `error`.
fn leaves_no_doubt(error: &Error, attempts: u32) -> bool {
    match error.code() {
        // A committed batch would have been answered as a repeat, and a fenced producer commits no more.
        Some(ErrorCode::IdConflict | ErrorCode::ProducerFenced) => true,
        // These come before the log is looked at, perhaps from a proxy, so they speak for one attempt only.
        Some(ErrorCode::InvalidRequest | ErrorCode::TooLarge) => attempts == 1,
        _ => false,
    }
}
