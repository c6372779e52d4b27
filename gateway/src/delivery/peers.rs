//! The clients connected to this node: their limits, and the way to reach a user's connections.

use std::{
    collections::{HashMap, VecDeque},
    ops::Deref,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::*},
    },
    time::Duration,
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use seqgate_protocol::{Channel, ClientId};
use serde::{Deserialize, Serialize};
use slab::Slab;
use utoipa::ToSchema;

use super::{DeliveryError, Key, Ledger, ledger::Slot, subscription::Progress};
use crate::{
    clock::{self, Millis},
    settings::Limits,
};

/// A client that falls further behind loses the oldest. Each `$read` carries the whole count.
const NOTICES_KEPT: usize = 64;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    Ws,
    Sse,
    Poll,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClientInfo {
    /// Null for a client that connected with an API key.
    user: Option<String>,
    client_id: String,
    node: String,
    transport: Transport,
    connected_at: String,
    subscriptions: Vec<SubscriptionInfo>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
struct SubscriptionInfo {
    channel: String,
    sent: u64,
    acked: u64,
}

#[derive(Default)]
pub struct Mail {
    pub restart: bool,
    pub notices: VecDeque<(Channel, Arc<str>)>,
}

pub struct Peer {
    user: Arc<str>,
    pub client: ClientId,
    pub waker: Arc<AtomicWaker>,
    transport: Transport,
    connected_at: Millis,
    has_mail: AtomicBool,
    mail: Mutex<Mail>,
    slots: Mutex<Vec<Arc<Slot>>>,
}

impl Peer {
    fn post(&self, write: impl FnOnce(&mut Mail)) {
        write(&mut self.mail.lock());
        self.has_mail.store(true, Release);
        self.waker.wake();
    }

    /// Any mail is also a request to check the token again. Notices stay until they are wanted.
    pub fn take_mail(&self, with_notices: bool) -> Option<Mail> {
        if !self.has_mail.load(Acquire) {
            return None;
        }
        let mut mail = self.mail.lock();
        let notices = if with_notices { std::mem::take(&mut mail.notices) } else { VecDeque::new() };
        self.has_mail.store(!mail.notices.is_empty(), Release);
        Some(Mail { restart: mail.restart, notices })
    }

    pub(super) fn open_slot(
        &self,
        ledger: &Ledger,
        key: Key,
        progress: Progress,
        settles: bool,
        reset: bool,
    ) -> Arc<Slot> {
        let slot = ledger.open(key, progress, settles, reset);
        self.slots.lock().push(slot.clone());
        slot
    }

    pub(super) fn close_slot(&self, ledger: &Ledger, slot: &Arc<Slot>) {
        self.slots.lock().retain(|other| !Arc::ptr_eq(other, slot));
        ledger.close(slot);
    }

    fn describe(&self, node: &str) -> ClientInfo {
        let subscription = |slot: &Arc<Slot>| {
            let progress = slot.progress();
            SubscriptionInfo {
                channel: slot.key.channel.to_string(),
                sent: progress.sent,
                acked: progress.acked.seq,
            }
        };
        ClientInfo {
            user: Some(self.user.to_string()).filter(|user| !user.is_empty()),
            client_id: self.client.to_string(),
            node: node.into(),
            transport: self.transport,
            connected_at: clock::iso(self.connected_at).to_string(),
            subscriptions: self.slots.lock().iter().map(subscription).collect(),
        }
    }
}

pub struct Peers {
    by_user: Mutex<HashMap<Arc<str>, Slab<Arc<Peer>>>>,
    seats: AtomicUsize,
    stopping: AtomicBool,
    max_seats: usize,
    max_for_user: usize,
}

/// One of the node's connections, held from before the client has said who it is.
pub struct Seat(Arc<Peers>);

impl Clone for Seat {
    fn clone(&self) -> Self {
        self.0.seats.fetch_add(1, Relaxed);
        Self(self.0.clone())
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.seats.fetch_sub(1, Relaxed);
    }
}

/// A known client's place among its user's connections.
pub struct Presence {
    peer: Arc<Peer>,
    place: usize,
    pub seat: Seat,
}

impl Deref for Presence {
    type Target = Peer;

    fn deref(&self) -> &Peer {
        &self.peer
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        let mut by_user = self.seat.0.by_user.lock();
        if let Some(peers) = by_user.get_mut(&self.peer.user) {
            peers.remove(self.place);
            if peers.is_empty() {
                by_user.remove(&self.peer.user);
            }
        }
    }
}

impl Peers {
    pub fn new(limits: &Limits) -> Arc<Self> {
        let (max_seats, max_for_user) = (limits.max_connections, limits.max_user_connections);
        Arc::new(Self {
            by_user: Mutex::default(),
            seats: 0.into(),
            stopping: false.into(),
            max_seats,
            max_for_user,
        })
    }

    pub fn seat(self: &Arc<Self>) -> Result<Seat, DeliveryError> {
        let (taken, seat) = (self.seats.fetch_add(1, Relaxed), Seat(self.clone()));
        match taken {
            _ if self.is_stopping() => Err(DeliveryError::Stopping),
            taken if taken >= self.max_seats => Err(DeliveryError::NodeFull(self.max_seats)),
            _ => Ok(seat),
        }
    }

    pub(super) fn join(
        &self,
        seat: Seat,
        user: Arc<str>,
        client: Option<ClientId>,
        transport: Transport,
    ) -> Result<Presence, DeliveryError> {
        let client =
            client.unwrap_or_else(|| crate::input::random_id().parse().expect("a UUID is a valid id"));
        let mut by_user = self.by_user.lock();
        if self.is_stopping() {
            return Err(DeliveryError::Stopping);
        }
        let peers = by_user.entry(user.clone()).or_insert_with(|| Slab::with_capacity(1));
        if !user.is_empty() && peers.len() >= self.max_for_user {
            return Err(DeliveryError::UserFull(self.max_for_user));
        }
        // It starts with mail, in case the user was revoked after the token was checked.
        let (has_mail, mail, slots) = (true.into(), Mutex::default(), Mutex::new(Vec::with_capacity(1)));
        let peer = Arc::new(Peer {
            user,
            client,
            waker: Arc::default(),
            transport,
            connected_at: clock::now(),
            has_mail,
            mail,
            slots,
        });
        Ok(Presence { place: peers.insert(peer.clone()), peer, seat })
    }

    pub fn count(&self) -> usize {
        self.seats.load(Relaxed)
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// Sends a frame to those of the user's connections that may read the channel.
    pub fn notify(&self, user: &str, channel: &Channel, frame: &Arc<str>) {
        for peer in self.select(Some(user)) {
            peer.post(|mail| {
                if mail.notices.len() == NOTICES_KEPT {
                    mail.notices.pop_front();
                }
                mail.notices.push_back((channel.clone(), frame.clone()));
            });
        }
    }

    /// Makes the user's connections check their tokens again.
    pub fn recheck(&self, user: &str) {
        self.select(Some(user)).iter().for_each(|peer| peer.post(|_| {}));
    }

    pub fn describe(&self, user: Option<&str>, most: usize, node: &str) -> Vec<ClientInfo> {
        self.select(user).iter().take(most).map(|peer| peer.describe(node)).collect()
    }

    /// Open subscriptions, and the events that they were sent and have not acked.
    pub fn totals(&self) -> (u64, u64) {
        let add = |(count, unacked), progress: Progress| {
            (count + 1, unacked + progress.sent.saturating_sub(progress.base))
        };
        self.select(None)
            .iter()
            .fold((0, 0), |sum, peer| peer.slots.lock().iter().map(|slot| slot.progress()).fold(sum, add))
    }

    /// Admits nobody more, and tells each client to reconnect at its own moment within `spread`.
    pub async fn dismiss(&self, spread: Duration) {
        self.stopping.store(true, Relaxed);
        let (peers, began) = (self.select(None), tokio::time::Instant::now());
        for (peer, number) in peers.iter().zip(1..) {
            if Arc::strong_count(peer) > 1 {
                tokio::time::sleep_until(began + spread.mul_f64(f64::from(number) / peers.len() as f64))
                    .await;
                peer.post(|mail| mail.restart = true);
            }
        }
    }

    fn select(&self, user: Option<&str>) -> Vec<Arc<Peer>> {
        let by_user = self.by_user.lock();
        let all = |peers: &Slab<Arc<Peer>>| peers.iter().map(|(_, peer)| peer.clone()).collect::<Vec<_>>();
        match user {
            Some(user) => by_user.get(user).map(all).unwrap_or_default(),
            None => by_user.values().flat_map(all).collect(),
        }
    }
}
