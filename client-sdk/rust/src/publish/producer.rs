//! A named publisher that commits its checkpoint with its events, and that a newer copy of it fences.

use seqgate_protocol::ErrorCode;
use serde::{Deserialize, Serialize};

use super::{Batch, NewEvent, Published, Publisher};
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
    /// ends with no answer, or is cancelled, later calls fail with [`Error::InDoubt`].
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
        let result = self.publisher.commit(&Batch { events, producer: Some(stamp) }).await;
        match &result {
            Ok(_) => {
                (self.committed, self.in_doubt) = (self.committed + 1, false);
                self.current.checkpoint = checkpoint.map(str::to_owned).or(self.current.checkpoint.take());
            }
            Err(error) => {
                use ErrorCode::{IdConflict, InvalidRequest, ProducerFenced, TooLarge};
                self.in_doubt =
                    !matches!(error.code(), Some(IdConflict | InvalidRequest | ProducerFenced | TooLarge));
            }
        }
        result
    }
}
