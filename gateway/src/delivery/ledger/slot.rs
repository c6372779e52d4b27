//! One subscription's record, and the decision of when and what to write behind. No I/O.

use std::{sync::Arc, time::Instant};

use parking_lot::Mutex;
use seqgate_protocol::{Channel, ClientId};

use super::Progress;
use crate::store::{Position, SeqRange};

/// An event goes to the buffer once it has been unacked at this many of the ledger's ticks, and a
/// position that has nothing to trim is written no more often.
const TICKS: usize = 3;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key {
    pub user: Arc<str>,
    pub client: ClientId,
    pub channel: Channel,
}

pub struct Slot {
    pub key: Key,
    /// Tells this subscription's writes from those of another with the same key.
    pub owner: u64,
    pub began: Instant,
    /// Whether this client's acks settle deadlines.
    pub settles: bool,
    pub state: Mutex<State>,
}

#[derive(Default)]
pub struct State {
    pub progress: Progress,
    pub closed: bool,
    /// A newer subscription has the key, so this one writes no more.
    pub superseded: bool,
    /// Whether it is on the ledger's list of slots to look at.
    pub listed: bool,
    /// Whether what the buffer holds is of another history.
    pub reset: bool,
    /// What an earlier connection was sent and did not ack, which an ack on this one settles.
    pub carried: (u64, u64),
    /// The highest seq acked here, also when that moved nothing.
    pub confirmed: u64,
    written: Option<Progress>,
    /// The buffer has the unacked events up to here.
    buffered: Position,
    /// `progress.sent` at the last ticks, oldest first.
    sent_before: [u64; TICKS],
    ticks_unwritten: u8,
}

/// One write to Redis: the progress, and the events after `events.0` up to `events.1`.
pub struct Write {
    pub progress: Progress,
    pub events: (u64, u64),
    /// The last event in the buffer, which the new ones must continue.
    pub buffered: Position,
    pub reset: bool,
}

impl Slot {
    pub fn new(key: Key, progress: Progress, settles: bool, reset: bool) -> Self {
        let state = Mutex::new(State { progress, reset, ..State::default() });
        Self { key, owner: rand::random(), began: Instant::now(), settles, state }
    }

    pub fn progress(&self) -> Progress {
        self.state.lock().progress
    }

    /// The carried events that have been acked since this was last asked.
    pub fn take_confirmed(&self, state: &mut State) -> Option<SeqRange> {
        let (after, through) = (state.carried.0, state.carried.1.min(state.confirmed));
        state.carried.0 = after.max(through);
        (self.settles && after < through).then(|| SeqRange {
            channel: self.key.channel.clone(),
            after,
            through,
        })
    }
}

impl State {
    /// An ack over HTTP may have come further than the connection knows.
    pub fn advance(&mut self, progress: Progress) {
        let acked =
            if progress.acked.seq < self.progress.acked.seq { self.progress.acked } else { progress.acked };
        self.progress = Progress { acked, base: progress.base.max(self.progress.base), sent: progress.sent };
    }

    /// `tick` says that time has passed, and not just that some slot has closed.
    pub fn due(&mut self, tick: bool, max_buffered: u64) -> Option<Write> {
        let aged = if self.closed { self.progress.sent } else { self.sent_before[0] };
        if tick {
            self.sent_before.rotate_left(1);
            self.sent_before[TICKS - 1] = self.progress.sent;
            self.ticks_unwritten = self.ticks_unwritten.saturating_add(1);
        }
        let events = self.unbuffered(aged, max_buffered);
        let wanted = self.written.is_none_or(|written| {
            let trims = self.buffered.seq > written.base;
            let acked =
                written.acked != self.progress.acked && (trims || usize::from(self.ticks_unwritten) > TICKS);
            acked || events.0 < events.1
        });
        (!self.superseded && (self.closed || (tick && wanted))).then_some(Write {
            progress: self.progress,
            events,
            buffered: self.buffered,
            reset: self.reset,
        })
    }

    /// `intact` says that Redis still had what was written before.
    pub fn wrote(&mut self, write: &Write, buffered: Position, intact: bool) {
        let lost = !intact && self.written.is_some() && write.events.0 > write.progress.base;
        self.buffered = if lost { Position::START } else { buffered };
        (self.written, self.reset, self.ticks_unwritten) = (Some(write.progress), false, 0);
    }

    /// Whether Redis has all that it should, so that no tick need look at this slot.
    pub fn is_settled(&self, max_buffered: u64) -> bool {
        let (after, through) = self.unbuffered(self.progress.sent, max_buffered);
        self.superseded
            || (after >= through && self.written.is_some_and(|written| written.acked == self.progress.acked))
    }

    /// The buffer keeps the oldest unacked events, since a replay starts with them.
    fn unbuffered(&self, sent: u64, max_buffered: u64) -> (u64, u64) {
        let after = self.buffered.seq.max(self.progress.base);
        (after, sent.min(self.progress.base + max_buffered).max(after))
    }
}
