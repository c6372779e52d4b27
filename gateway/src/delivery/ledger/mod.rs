//! Each client's position and unacked events, written behind to Redis.
//!
//! Delivery only updates a slot in memory, so Redis being slow or down delays nothing. With no Redis
//! the slots of closed subscriptions stay here instead, and the log serves the events.

mod buffer;
mod slot;
mod write_behind;

use std::{
    collections::{HashMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{sync::Notify, time::timeout};

use buffer::Buffers;
use slot::State;
pub use slot::{Key, Slot};

use super::subscription::Progress;
use crate::{
    deadlines::Settler,
    fanout::{Hub, Reader},
    settings::Settings,
    store::{Entry, Position, redis::Redis},
    telemetry::Outage,
};

const CLOSED_SLOTS_KEPT: usize = 100_000;
/// The log can give the same events, so they are not worth a longer wait.
const BUFFER_PATIENCE: Duration = Duration::from_millis(250);
const POSITION_PATIENCE: Duration = Duration::from_secs(2);

pub struct Ledger {
    /// The newest slot of each key: open, or closed and not yet in Redis.
    slots: Mutex<HashMap<Key, Arc<Slot>>>,
    closed: Mutex<VecDeque<(Instant, std::sync::Weak<Slot>)>>,
    listed: Mutex<Vec<std::sync::Weak<Slot>>>,
    something_closed: Notify,
    buffers: Option<Buffers>,
    healthy: AtomicBool,
    /// Keeps rounds of writes, and so each slot's writes, in order.
    outage: tokio::sync::Mutex<Outage>,
    hub: Arc<Hub>,
    reader: Reader,
    settler: Settler,
    ttl: Duration,
    max_buffered: u64,
}

impl Ledger {
    pub fn start(
        settings: &Settings,
        redis: Option<&Redis>,
        hub: Arc<Hub>,
        reader: Reader,
        settler: Settler,
    ) -> Arc<Self> {
        let (ttl, max_buffered) = (settings.buffer_ttl, settings.limits.max_buffered as u64);
        let ledger = Arc::new(Self {
            slots: Mutex::default(),
            closed: Mutex::default(),
            listed: Mutex::default(),
            something_closed: Notify::new(),
            buffers: redis.map(|redis| Buffers::new(redis, ttl, max_buffered)),
            healthy: true.into(),
            outage: Outage::of("writing buffers to Redis").into(),
            hub,
            reader,
            settler,
            ttl,
            max_buffered,
        });
        tokio::spawn(ledger.clone().run());
        ledger
    }

    pub(super) fn open(&self, key: Key, progress: Progress, settles: bool, reset: bool) -> Arc<Slot> {
        let slot = Arc::new(Slot::new(key.clone(), progress, settles, reset));
        let earlier = self.slots.lock().insert(key, slot.clone());
        let carried = earlier.map(|earlier| {
            let mut earlier = earlier.state.lock();
            earlier.superseded = true;
            (earlier.progress.base, earlier.progress.sent)
        });
        self.change(&slot, |state| state.carried = carried.filter(|_| !reset).unwrap_or_default());
        slot
    }

    pub(super) fn record(&self, slot: &Arc<Slot>, progress: Progress) {
        self.change(slot, |state| state.advance(progress));
    }

    /// The client acked `seq`, which may be an event that an earlier connection was sent.
    pub(super) fn confirm(&self, slot: &Slot, seq: u64) {
        let mut state = slot.state.lock();
        state.confirmed = state.confirmed.max(seq);
        slot.take_confirmed(&mut state).into_iter().for_each(|range| self.settler.settle(range));
    }

    pub(super) fn close(&self, slot: &Arc<Slot>) {
        self.change(slot, |state| state.closed = true);
        self.closed.lock().push_back((Instant::now(), Arc::downgrade(slot)));
        self.something_closed.notify_one();
    }

    /// Where a client that gives no position left off.
    pub(super) async fn position(&self, key: &Key) -> Option<Position> {
        self.progress(key).await.map(|progress| progress.acked)
    }

    /// The newest record of the key, here or in Redis.
    pub(super) async fn progress(&self, key: &Key) -> Option<Progress> {
        let local = self.slots.lock().get(key).cloned();
        let stored = match &self.buffers {
            Some(buffers) => {
                timeout(POSITION_PATIENCE, buffers.record(key)).await.ok().and_then(Result::ok).flatten()
            }
            None => None,
        };
        match (local, stored) {
            (Some(local), Some(stored)) if stored.owner == local.owner => {
                let mut state = local.state.lock();
                let sent = state.progress.sent;
                state.advance(Progress { sent, ..stored.progress });
                Some(state.progress)
            }
            (Some(local), Some(stored)) if stored.age < local.began.elapsed() => Some(stored.progress),
            (Some(local), _) => Some(local.progress()),
            (None, stored) => stored.map(|stored| stored.progress),
        }
    }

    /// An ack that came over HTTP, perhaps to another node than the client's stream is on.
    pub(super) async fn ack(&self, key: &Key, acked: Position) {
        let local = self.slots.lock().get(key).cloned();
        if let Some(slot) = local {
            self.change(&slot, |state| {
                let sent = state.progress.sent.max(acked.seq);
                state.advance(Progress { acked, base: acked.seq, sent });
            });
        }
        if let Some(buffers) = self.buffers.as_ref().filter(|_| self.healthy.load(Relaxed)) {
            let _ = buffers.ack(key, acked).await;
        }
    }

    /// Removes a channel's events from every client's buffer. If Redis is down they expire unserved.
    pub async fn erase(&self, channel: &str, through: u64) {
        if let Some(buffers) = &self.buffers
            && let Err(cause) = buffers.erase(channel, through).await
        {
            tracing::warn!(
                cause = cause.to_string(),
                "erased events stay in Redis until --buffer-ttl; erase again to remove them"
            );
        }
    }

    pub(super) fn is_here(&self, key: &Key) -> bool {
        self.slots.lock().contains_key(key)
    }

    pub(super) fn has_buffers(&self) -> bool {
        self.buffers.is_some() && self.healthy.load(Relaxed)
    }

    /// The unbroken run of buffered events that follows `after`. Only the log can vouch for it.
    pub(super) async fn buffered(&self, key: &Key, after: u64, most: u64) -> Vec<Entry> {
        let Some(buffers) = &self.buffers else { return Vec::new() };
        let run = timeout(BUFFER_PATIENCE, buffers.run(key, after, most)).await.ok().and_then(Result::ok);
        // Until the next write succeeds, no other subscriber waits for Redis.
        self.healthy.fetch_and(run.is_some(), Relaxed);
        run.unwrap_or_default()
    }

    fn change(&self, slot: &Arc<Slot>, change: impl FnOnce(&mut State)) {
        let mut state = slot.state.lock();
        change(&mut state);
        if self.buffers.is_some() && !std::mem::replace(&mut state.listed, true) {
            self.listed.lock().push(Arc::downgrade(slot));
        }
    }

    fn forget(&self, slot: &Arc<Slot>) {
        let mut slots = self.slots.lock();
        if slots.get(&slot.key).is_some_and(|newest| Arc::ptr_eq(newest, slot)) {
            slots.remove(&slot.key);
        }
    }

    fn forget_closed(&self) {
        let mut closed = self.closed.lock();
        // Slots that were replaced hold nothing, and must not push out those that do.
        if closed.len() > CLOSED_SLOTS_KEPT {
            closed.retain(|(_, slot)| slot.strong_count() > 0);
        }
        while let Some((at, slot)) = closed.front() {
            if slot.strong_count() > 0 && at.elapsed() < self.ttl && closed.len() <= CLOSED_SLOTS_KEPT {
                break;
            }
            slot.upgrade().iter().for_each(|slot| self.forget(slot));
            closed.pop_front();
        }
    }
}
