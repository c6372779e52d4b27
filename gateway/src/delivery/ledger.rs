//! Each client's position and unacked events, written behind to Redis.
//!
//! Delivery only updates a slot in memory, so Redis being slow or down delays nothing. With no Redis
//! the slots of closed subscriptions stay here instead, and the log serves the events.

use std::{
    collections::{HashMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::{sync::Notify, time::timeout};

use super::{
    Key,
    buffer::Buffers,
    slot::{Slot, State, Write},
    subscription::Progress,
};
use crate::{
    deadlines::Settler,
    fanout::{Hub, Reader},
    settings::Settings,
    store::{Entry, Position, Read, redis::Redis},
    telemetry::Outage,
};

const TICK: Duration = Duration::from_millis(500);
const BYTES_IN_A_TICK: isize = 8 << 20;
const BYTES_IN_A_WRITE: usize = 1 << 20;
const WRITES_AT_ONCE: usize = 64;
const CLOSED_SLOTS_KEPT: usize = 100_000;
/// The log can give the same events, so they are not worth a longer wait.
const BUFFER_PATIENCE: Duration = Duration::from_millis(50);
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

    pub(super) fn has_buffers(&self) -> bool {
        self.buffers.is_some() && self.healthy.load(Relaxed)
    }

    /// The unbroken run of buffered events that follows `after`. Only the log can vouch for it.
    pub(super) async fn buffered(&self, key: &Key, after: u64, most: u64) -> Vec<Entry> {
        let Some(buffers) = &self.buffers else { return Vec::new() };
        timeout(BUFFER_PATIENCE, buffers.run(key, after, most))
            .await
            .ok()
            .and_then(Result::ok)
            .unwrap_or_default()
    }

    fn change(&self, slot: &Arc<Slot>, change: impl FnOnce(&mut State)) {
        let mut state = slot.state.lock();
        change(&mut state);
        if self.buffers.is_some() && !std::mem::replace(&mut state.listed, true) {
            self.listed.lock().push(Arc::downgrade(slot));
        }
    }

    async fn run(self: Arc<Self>) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            // A client that has just left may be on its way to another node, so its record goes now.
            let closed = async {
                self.something_closed.notified().await;
                tokio::time::sleep(Duration::from_millis(10)).await;
            };
            let tick = tokio::select! {
                biased;
                _ = ticks.tick() => true,
                () = closed, if self.has_buffers() => false,
            };
            self.write_behind(tick).await;
            self.forget_closed();
        }
    }

    pub async fn write_behind(&self, tick: bool) {
        let Some(buffers) = &self.buffers else { return };
        let mut outage = self.outage.lock().await;
        let listed = std::mem::take(&mut *self.listed.lock());
        let listed: Vec<Arc<Slot>> = listed.iter().filter_map(std::sync::Weak::upgrade).collect();
        let (budget, failure) = (AtomicIsize::new(BYTES_IN_A_TICK), Mutex::new(None));
        let due = |slot: &Arc<Slot>| Some((slot.clone(), slot.state.lock().due(tick, self.max_buffered)?));
        let writes: Vec<_> = listed.iter().filter_map(due).collect();
        let attempted = !writes.is_empty();
        let (budget, failed) = (&budget, &failure);
        let write = |(slot, write): (Arc<Slot>, Write)| async move {
            // After one failure, the rest would each wait out the same timeout.
            if failed.lock().is_none()
                && let Err(error) = self.write(buffers, &slot, &write, budget).await
            {
                *failed.lock() = Some(error);
            }
        };
        stream::iter(writes).for_each_concurrent(WRITES_AT_ONCE, write).await;
        if attempted {
            self.healthy.store(outage.watch(failure.into_inner().map_or(Ok(()), Err)).is_ok(), Relaxed);
        }
        let unsettled = |slot: &&Arc<Slot>| {
            let mut state = slot.state.lock();
            state.listed = !state.is_settled(self.max_buffered) || (state.closed && !state.superseded);
            state.listed
        };
        let mut unsettled: Vec<_> = listed.iter().filter(unsettled).map(Arc::downgrade).collect();
        // The slots that the budget did not reach come first next time.
        unsettled.reverse();
        self.listed.lock().extend(unsettled);
    }

    async fn write(
        &self,
        buffers: &Buffers,
        slot: &Arc<Slot>,
        write: &Write,
        budget: &AtomicIsize,
    ) -> redis::RedisResult<()> {
        let (entries, buffered) = self.entries(&slot.key, write.events, budget).await;
        let outcome = buffers.write(slot, write, &entries).await?;
        let mut state = slot.state.lock();
        match outcome {
            None => state.superseded = true,
            Some(written) => {
                state.wrote(write, buffered, written.intact);
                if state.carried == (0, 0) && !write.reset {
                    state.carried = written.carried;
                }
                let sent = state.progress.sent;
                state.advance(Progress { acked: written.acked, base: written.acked.seq.min(sent), sent });
                slot.take_confirmed(&mut state).into_iter().for_each(|range| self.settler.settle(range));
            }
        }
        if state.closed
            && (state.superseded || (state.progress == write.progress && state.is_settled(self.max_buffered)))
        {
            state.superseded = true;
            drop(state);
            self.forget(slot);
        }
        Ok(())
    }

    /// As many of the events as the budget allows, and the seq up to which that covers them.
    async fn entries(
        &self,
        key: &Key,
        (after, through): (u64, u64),
        budget: &AtomicIsize,
    ) -> (Vec<Entry>, u64) {
        if after == through || budget.load(Relaxed) <= 0 {
            return (Vec::new(), after);
        }
        let mut entries = match self.hub.cached(&key.channel, after, (through - after) as usize) {
            Some(entries) => entries,
            None => match timeout(
                TICK,
                self.reader.read(Read { channel: key.channel.clone(), after, limit: through - after }),
            )
            .await
            {
                // Retention or a restore has taken them, and there is nothing to buffer.
                Ok(Ok(page)) if page.entries.first().is_none_or(|first| first.seq > through) => {
                    return (Vec::new(), through);
                }
                Ok(Ok(page)) => page.entries.clone(),
                _ => Vec::new(),
            },
        };
        let mut bytes = 0;
        let fits = |entry: &&Entry| {
            let fits = entry.seq <= through && bytes < BYTES_IN_A_WRITE;
            bytes += entry.text.len();
            fits && budget.fetch_sub(entry.text.len() as isize, Relaxed) > 0
        };
        entries.truncate(entries.iter().take_while(fits).count());
        let covered = entries.last().map_or(after, |last| last.seq);
        (entries, covered)
    }

    fn forget(&self, slot: &Arc<Slot>) {
        let mut slots = self.slots.lock();
        if slots.get(&slot.key).is_some_and(|newest| Arc::ptr_eq(newest, slot)) {
            slots.remove(&slot.key);
        }
    }

    fn forget_closed(&self) {
        let mut closed = self.closed.lock();
        while let Some((at, slot)) = closed.front() {
            if slot.strong_count() > 0 && at.elapsed() < self.ttl && closed.len() <= CLOSED_SLOTS_KEPT {
                break;
            }
            slot.upgrade().iter().for_each(|slot| self.forget(slot));
            closed.pop_front();
        }
    }
}
