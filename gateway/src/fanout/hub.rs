//! Keeps a ring for each watched channel, wakes its watchers, and bounds the memory of all rings.

use std::{
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::*},
    },
    time::Duration,
};

use futures_util::task::AtomicWaker;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use seqgate_protocol::Channel;
use slab::Slab;

use super::ring::{Ring, Stamp};
use crate::store::{Entry, Page, Position};

const MAX_BYTES: usize = 32 << 20;

pub(super) struct Live {
    channel: Channel,
    ring: RwLock<Ring>,
    watchers: Mutex<Slab<Arc<AtomicWaker>>>,
    /// Whether it is on the hub's list of rings to sweep.
    listed: AtomicBool,
}

impl Live {
    fn wake(&self) {
        self.watchers.lock().iter().for_each(|(_, waker)| waker.wake());
    }
}

#[derive(Default)]
pub struct Hub {
    channels: RwLock<HashMap<Channel, Arc<Live>>>,
    /// The rings that hold entries. This keeps one alive, and counted, until it is empty.
    to_sweep: Mutex<Vec<Arc<Live>>>,
    bytes: AtomicUsize,
    /// Counts the times that the database may have become another.
    era: AtomicU64,
}

impl Hub {
    pub fn start() -> Arc<Self> {
        let hub = Arc::new(Self::default());
        tokio::spawn(sweep_each_second(Arc::downgrade(&hub)));
        hub
    }

    /// From now on `waker` is woken whenever the channel may have something new.
    pub fn watch(self: &Arc<Self>, channel: &Channel, waker: Arc<AtomicWaker>) -> Watch {
        let mut channels = self.channels.write();
        let live = channels.entry(channel.clone()).or_insert_with(|| {
            let watchers = Mutex::new(Slab::with_capacity(1));
            Arc::new(Live {
                channel: channel.clone(),
                ring: RwLock::default(),
                watchers,
                listed: false.into(),
            })
        });
        let key = live.watchers.lock().insert(waker);
        Watch { hub: self.clone(), live: live.clone(), key }
    }

    pub fn watchers(&self, channel: &str) -> usize {
        self.live(channel).map_or(0, |live| live.watchers.lock().len())
    }

    /// The position at `seq` and up to `most` entries that follow it, if the ring has the first of them.
    pub fn cached(&self, channel: &str, seq: u64, most: usize) -> Option<(Position, Vec<Entry>)> {
        self.live(channel)?
            .ring
            .read()
            .following(seq)
            .map(|(at, entries)| (at, entries.take(most).cloned().collect()))
    }

    pub fn era(&self) -> u64 {
        self.era.load(SeqCst)
    }

    /// Hands over what a commit that began in `era` has stored. Nothing is encoded for a channel
    /// that nobody watches.
    pub fn append(&self, era: u64, channel: &str, before: Position, entries: impl FnOnce() -> Vec<Entry>) {
        if let Some(live) = self.live(channel) {
            let entries = entries();
            self.change(
                &live,
                |ring| if era == self.era() { ring.append(before, &entries) } else { ring.forget() },
            );
            live.wake();
        }
    }

    pub fn hint(&self, channel: &str, head: Position) {
        if let Some(live) = self.live(channel).filter(|live| live.ring.write().hint(head)) {
            live.wake();
        }
    }

    /// Makes the channel's subscribers check their positions against the log.
    pub fn doubt(&self, channel: &str) {
        if let Some(live) = self.live(channel) {
            self.change(&live, Ring::forget);
            live.wake();
        }
    }

    pub fn doubt_all(&self) {
        self.era.fetch_add(1, SeqCst);
        let channels: Vec<Channel> = self.channels.read().keys().cloned().collect();
        channels.iter().for_each(|channel| self.doubt(channel));
    }

    pub(super) fn stamp(&self, channel: &str) -> Option<(Arc<Live>, Stamp)> {
        let live = self.live(channel)?;
        let stamp = live.ring.read().stamp();
        Some((live, stamp))
    }

    pub(super) fn learn(&self, live: &Arc<Live>, page: &Page, stamp: Stamp) {
        if self.change(live, |ring| ring.learn(page, stamp)) {
            live.wake();
        }
    }

    fn live(&self, channel: &str) -> Option<Arc<Live>> {
        self.channels.read().get(channel).cloned()
    }

    /// A ring that would take the node past its bound gives up its own oldest entries.
    fn change<T>(&self, live: &Arc<Live>, change: impl FnOnce(&mut Ring) -> T) -> T {
        let mut ring = live.ring.write();
        let before = ring.bytes();
        let outcome = change(&mut ring);
        ring.shrink_to(MAX_BYTES.saturating_sub(self.bytes.load(Relaxed)) + before);
        self.bytes.fetch_add(ring.bytes().wrapping_sub(before), Relaxed);
        if ring.bytes() > 0 && !live.listed.swap(true, Relaxed) {
            self.to_sweep.lock().push(live.clone());
        }
        outcome
    }
}

async fn sweep_each_second(hub: Weak<Hub>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let Some(hub) = hub.upgrade() else { return };
        let listed = std::mem::take(&mut *hub.to_sweep.lock());
        for live in listed {
            live.listed.store(false, Relaxed);
            hub.change(&live, Ring::sweep);
        }
    }
}

/// One subscriber's hold on a channel. The last to be dropped frees the channel.
pub struct Watch {
    hub: Arc<Hub>,
    live: Arc<Live>,
    key: usize,
}

impl Watch {
    pub fn channel(&self) -> &Channel {
        &self.live.channel
    }

    pub fn ring(&self) -> RwLockReadGuard<'_, Ring> {
        self.live.ring.read()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut channels = self.hub.channels.write();
        let mut watchers = self.live.watchers.lock();
        watchers.remove(self.key);
        if watchers.is_empty() {
            channels.remove(&self.live.channel);
        }
    }
}
