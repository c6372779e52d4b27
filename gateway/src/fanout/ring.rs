//! The latest events of one channel: an unbroken run of one history, and whether it ends at the head.

use std::collections::{VecDeque, vec_deque};

use crate::store::{Entry, Page, Position};

const MAX_ENTRIES: usize = 4096;
const MAX_BYTES: usize = 4 << 20;
/// Sweeps that an entry outlives: long enough for the unacked buffer to be written from here.
const SWEEPS: usize = 3;

/// What a subscriber at some position should do.
pub enum Next<'a> {
    Wait,
    Send(&'a Entry),
    AskLog,
}

/// The ring as it was when a read of the log began.
#[derive(Clone, Copy)]
pub struct Stamp {
    generation: u32,
    hints: u64,
    tip: Option<Position>,
}

#[derive(Default)]
pub struct Ring {
    /// The position before the first entry; `None` while nothing is known.
    base: Option<Position>,
    entries: VecDeque<Entry>,
    bytes: usize,
    /// Counts the times that everything was forgotten.
    generation: u32,
    /// Counts reasons to doubt that the tip is the head.
    hints: u64,
    /// The count of hints that a read of the log has answered.
    answered: Option<u64>,
    /// The tip at each of the last sweeps, oldest first.
    swept: [u64; SWEEPS],
}

impl Ring {
    pub fn next(&self, position: Position) -> Next<'_> {
        match self.place_of(position) {
            Some(place) if place < self.entries.len() => Next::Send(&self.entries[place]),
            Some(_) if self.answered == Some(self.hints) => Next::Wait,
            _ => Next::AskLog,
        }
    }

    /// The ring's position at `seq`, and the entries that follow it.
    pub fn following(&self, seq: u64) -> Option<(Position, vec_deque::Iter<'_, Entry>)> {
        let position = self.position_at(seq)?;
        let place = self.place_of(position).filter(|&place| place < self.entries.len())?;
        Some((position, self.entries.range(place..)))
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn stamp(&self) -> Stamp {
        Stamp { generation: self.generation, hints: self.hints, tip: self.tip() }
    }

    /// Somebody says that the head reached `head`. Returns whether that is news.
    pub fn hint(&mut self, head: Position) -> bool {
        let news = self.place_of(head).is_none();
        self.hints += u64::from(news);
        news
    }

    /// This node has committed `entries` after `before`.
    pub fn append(&mut self, before: Position, entries: &[Entry]) {
        let last = entries.last().map_or(before, Entry::position);
        if self.tip().is_none_or(|tip| tip.seq < last.seq) {
            self.join(before, entries);
        } else {
            self.hint(last);
        }
    }

    /// Takes in a page that was read after `stamp`. Returns whether subscribers have more to do.
    pub fn learn(&mut self, page: &Page, stamp: Stamp) -> bool {
        if stamp.generation != self.generation {
            return false;
        }
        let (tip, head) = (self.tip(), page.head);
        // What the ring held before the read began was committed by then, so the log must have it.
        let went_back = stamp.tip.is_some_and(|tip| tip.seq > head.seq);
        if went_back || self.position_at(head.seq).is_some_and(|ours| ours != head) {
            self.forget();
        }
        if self.tip().is_none_or(|tip| tip.seq < head.seq) {
            match page.entries.last() {
                Some(last) if last.seq == head.seq => self.join(page.base(), &page.entries),
                _ => self.join(head, &[]),
            }
        }
        self.drop_through(page.floor.seq);
        self.answered = self.answered.max(Some(stamp.hints));
        self.tip() != tip
    }

    /// After this, every subscriber checks its position against the log.
    pub fn forget(&mut self) {
        *self =
            Self { generation: self.generation.wrapping_add(1), hints: self.hints + 1, ..Self::default() };
    }

    /// Drops the entries that have been here for some sweeps.
    pub fn sweep(&mut self) {
        self.drop_through(self.swept[0]);
        self.swept.rotate_left(1);
        self.swept[SWEEPS - 1] = self.tip().map_or(0, |tip| tip.seq);
        if self.entries.len() <= self.entries.capacity() / 4 {
            self.entries.shrink_to_fit();
        }
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        while self.bytes > bytes || self.entries.len() > MAX_ENTRIES {
            self.drop_first();
        }
    }

    /// Moves the tip to the end of a run. What the ring held stays only if the run continues it.
    fn join(&mut self, before: Position, run: &[Entry]) {
        let positions = || std::iter::once(before).chain(run.iter().map(Entry::position));
        let known = self.tip().and_then(|tip| positions().position(|position| position == tip));
        if known.is_none() {
            (self.base, self.bytes) = (Some(before), 0);
            self.entries.clear();
        }
        for entry in &run[known.unwrap_or(0)..] {
            self.bytes += entry.text.len();
            self.entries.push_back(entry.clone());
        }
        self.shrink_to(MAX_BYTES);
    }

    fn drop_through(&mut self, seq: u64) {
        while self.entries.front().is_some_and(|first| first.seq <= seq) {
            self.drop_first();
        }
    }

    fn drop_first(&mut self) {
        if let Some(first) = self.entries.pop_front() {
            self.bytes -= first.text.len();
            self.base = Some(first.position());
        }
    }

    fn tip(&self) -> Option<Position> {
        self.entries.back().map(Entry::position).or(self.base)
    }

    fn position_at(&self, seq: u64) -> Option<Position> {
        match seq.checked_sub(self.base?.seq)? {
            0 => self.base,
            ahead => self.entries.get(ahead as usize - 1).map(Entry::position),
        }
    }

    /// The place of the entry that follows `position`, if that position is in this history.
    fn place_of(&self, position: Position) -> Option<usize> {
        (self.position_at(position.seq)? == position).then_some((position.seq - self.base?.seq) as usize)
    }
}
