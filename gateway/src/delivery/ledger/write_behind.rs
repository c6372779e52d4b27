//! The rounds in which changed slots go to Redis, under a budget of bytes.

use std::{
    sync::{
        Arc,
        atomic::{AtomicIsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::{
    Key, Ledger, Progress,
    buffer::Buffers,
    slot::{Slot, Write},
};
use crate::store::{Entry, Position, Read};

const TICK: Duration = Duration::from_millis(500);
const BYTES_IN_A_TICK: isize = 8 << 20;
const BYTES_IN_A_WRITE: usize = 1 << 20;
const WRITES_AT_ONCE: usize = 64;

impl Ledger {
    pub(super) async fn run(self: Arc<Self>) {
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
        let (entries, buffered) = self.entries(&slot.key, write, budget).await;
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

    /// As many of the events as the budget allows, and the position up to which that covers them.
    async fn entries(&self, key: &Key, write: &Write, budget: &AtomicIsize) -> (Vec<Entry>, Position) {
        let (after, through) = write.events;
        let found = if after < through && budget.load(Relaxed) > 0 {
            self.find(key, after, through).await
        } else {
            None
        };
        let Some((before, mut entries)) = found else { return (Vec::new(), write.buffered) };
        // A buffer is checked by its last mark alone, so it must never go on into another history.
        if write.buffered.seq == after
            && write.buffered.mark.zip(before.mark).is_some_and(|(ours, theirs)| ours != theirs)
        {
            return (Vec::new(), Position::NOWHERE);
        }
        if entries.first().is_none_or(|first| first.seq > through) {
            // Retention has taken them.
            return (Vec::new(), Position { seq: through, mark: None });
        }
        let mut bytes = 0;
        let fits = |entry: &&Entry| {
            let fits = entry.seq <= through && bytes < BYTES_IN_A_WRITE;
            bytes += entry.text.len();
            fits && budget.fetch_sub(entry.text.len() as isize, Relaxed) > 0
        };
        entries.truncate(entries.iter().take_while(fits).count());
        let covered = entries.last().map_or(write.buffered, Entry::position);
        (entries, covered)
    }

    /// The position at `after` and what follows it, from the ring or else from the log.
    async fn find(&self, key: &Key, after: u64, through: u64) -> Option<(Position, Vec<Entry>)> {
        if let Some(cached) = self.hub.cached(&key.channel, after, (through - after) as usize) {
            return Some(cached);
        }
        let read = Read { channel: key.channel.clone(), after, limit: through - after };
        let page = timeout(TICK, self.reader.read(read)).await.ok()?.ok()?;
        Some((page.after, page.entries.clone()))
    }
}
