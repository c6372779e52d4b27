//! From the log to a client. A subscriber is only a position, and every transport runs one loop:
//! give me what follows it.

mod budget;
mod fetch;
pub mod frames;
mod ledger;
mod peers;
pub mod poll;
mod session;
#[cfg(test)]
mod simulation;
mod subscription;

use std::sync::Arc;

pub use budget::{Budget, Budgets};
pub use ledger::{Key, Ledger};
pub use peers::{ClientInfo, Peers, Seat, Transport};
pub use session::{Ending, Options, Session, Sink};

use crate::{
    auth::Auth,
    deadlines::Settler,
    fanout::{Hub, Reader},
    settings::Limits,
    store::Store,
};

/// What all connections share.
pub struct Delivery {
    pub store: Store,
    pub hub: Arc<Hub>,
    pub reader: Reader,
    pub ledger: Arc<Ledger>,
    pub peers: Arc<Peers>,
    pub settler: Settler,
    pub auth: Arc<Auth>,
    pub limits: Limits,
    pub budgets: Budgets,
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum DeliveryError {
    #[error("this node has {0} connections, the limit set by --max-connections")]
    NodeFull(usize),
    #[error("this user has {0} connections, the limit set by --max-user-connections")]
    UserFull(usize),
    #[error("this connection has {0} subscriptions, the limit set by --max-subscriptions")]
    TooManySubscriptions(usize),
    #[error("this node is stopping; connect again")]
    Stopping,
}
