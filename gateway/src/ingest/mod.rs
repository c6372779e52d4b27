//! The three ways in, and the one path that they share: plan, commit, then fan out.

mod committer;
mod group;
pub mod letters;
pub mod outbox;
mod plan;
pub mod stream;

pub use committer::Committer;
pub use group::{Admission, GroupCommit};
use seqgate_protocol::{Channel, EventId};

use crate::{
    input::{ProducerClaim, quoted},
    store::{NewEvent, StoreError},
};

/// Events that are stored together or not at all.
pub struct Request {
    pub events: Vec<NewEvent>,
    pub producer: Option<ProducerClaim>,
}

/// What became of one event.
#[derive(Debug, Clone, serde::Serialize, utoipa::ToSchema)]
pub struct Published {
    #[schema(value_type = String)]
    pub channel: Channel,
    pub seq: u64,
    #[schema(value_type = String)]
    pub id: EventId,
    /// Whether this id was stored before, in which case `seq` is the one that it got then.
    pub duplicate: bool,
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum IngestError {
    #[error("the id {} is already used on {} by an event with another type or payload", quoted(.1), quoted(.0))]
    IdConflict(Channel, EventId),
    #[error("the producer is fenced: its current epoch is {0}")]
    Fenced(u64),
    #[error("the producer's next batch must have `seq` {0}")]
    OutOfOrder(u64),
    #[error("the producer is not known; start it with POST /producers/{{name}}")]
    UnknownProducer,
    #[error("too many publishes are under way for the limit set by --max-pending")]
    Overloaded,
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub type Verdict = Result<Vec<Published>, IngestError>;
