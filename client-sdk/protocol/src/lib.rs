//! The wire types that the seqgate gateway and its Rust SDK share. Apps use `seqgate-client`, which
//! re-exports what they need.

mod client;
mod error;
mod event;
mod names;

pub use client::{ClientFrame, Hello, MAX_SEQ, Subscribe};
pub use error::{ErrorCode, Problem};
pub use event::Event;
pub use names::{Channel, ClientId, EventId, EventType, InvalidName, Mark};
