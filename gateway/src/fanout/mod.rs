//! The channels that have a subscriber on this node, and how they learn of new events.
//!
//! A commit on this node fills their rings directly. For any other, the bus (fast, may lose) or the
//! feed (slower, complete) only hints that a head has moved, and the events come from the log.

mod bus;
mod feed;
mod hub;
mod reader;
mod ring;

pub use bus::Bus;
pub use feed::{Feed, Signal};
pub use hub::{Hub, Watch};
pub use reader::Reader;
pub use ring::Next;
#[cfg(test)]
pub use ring::{Ring, Stamp};
