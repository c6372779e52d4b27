//! The load generator. It shares the cores with the server, so it is lean, and the same for every system:
//! a driver only says which bytes to send and what the answers mean.

mod clients;
mod event;
pub mod http;
mod protocol;
mod publishers;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub use clients::Crowd;
pub use event::{Channel, Event, Ledger, clock};
pub use protocol::{Identity, Inbox, Protocol, Session};
pub use publishers::{Plan, Publisher, Until};

/// What is aimed at one running system.
#[derive(Clone)]
pub struct Load {
    pub protocol: Arc<dyn Protocol>,
    pub ledger: Arc<Ledger>,
    /// The longest that one step may take.
    pub patience: Duration,
}

/// A step ran out of patience. It says how far it had come.
#[derive(Debug)]
pub struct TimedOut(pub String);

impl fmt::Display for TimedOut {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for TimedOut {}
