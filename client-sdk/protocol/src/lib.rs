//! What crosses the wire between the seqgate gateway and its clients.
//!
//! Every type that may gain a field or a variant is `#[non_exhaustive]`.

mod client;
mod error;
mod names;
mod server;

pub use client::{ClientFrame, Hello, MAX_SEQ, Subscribe};
pub use error::{ErrorCode, Problem};
pub use names::{Channel, ClientId, EventId, EventType, InvalidName, Mark};
pub use server::{Control, Event, Failure, Gap, ReadChange, ServerFrame, Snapshot, Subscribed, Welcome};
