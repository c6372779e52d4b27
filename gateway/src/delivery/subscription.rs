//! One subscriber's position in one channel, and what each page, entry or ack does to it. No I/O.

use std::collections::VecDeque;

use crate::{
    clock::Millis,
    store::{Entry, Page, Position, Snapshot},
};

const PAGE_EVENTS: u64 = 500;
/// An ack that lags by more commits than this is recorded without its mark.
const REMEMBERED_COMMITS: usize = 64;
const REMEMBERED_JUMPS: usize = 64;

/// What the client is told, in order.
#[derive(Debug)]
pub enum Output<'a> {
    /// `lost` means that a reset follows.
    Subscribed {
        head: u64,
        since: Position,
        resumed: bool,
        lost: bool,
    },
    Reset,
    Gap {
        from: u64,
        to: Position,
    },
    Snapshot(&'a Snapshot),
    Event(&'a Entry),
}

/// What to read from the log next.
#[derive(Debug, Clone, Copy)]
pub struct Question {
    pub after: u64,
    pub limit: u64,
    pub snapshot: WantSnapshot,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum WantSnapshot {
    Never,
    /// At the start, and again after a reset.
    IfBehind,
    IfPastGap,
}

/// How far a client has come.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Progress {
    pub acked: Position,
    /// The events after this, up to `sent`, were all sent and are unacked.
    pub base: u64,
    pub sent: u64,
}

/// An ack that moved the position.
#[derive(Debug, PartialEq)]
pub struct Acked {
    pub events: u64,
    /// The seqs after the first, up to the second, may have deadlines.
    pub deadlines: Option<(u64, u64)>,
    pub oldest: Option<Millis>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    OpeningAtHead,
    Opening,
    Open,
}

pub struct Subscription {
    phase: Phase,
    snapshot: WantSnapshot,
    window: u64,
    /// The last position that the client was told of.
    cursor: Position,
    acked: Position,
    /// The unacked runs that gaps and snapshots passed over: the seqs after the first, up to the second.
    skipped: Vec<(u64, u64)>,
    /// The last sent event of each recent commit that is not wholly acked.
    commits: VecDeque<Position>,
    last_deadline: u64,
    oldest_unacked: Option<(u64, Millis)>,
}

impl Subscription {
    /// With no position it starts at the head, unless [`Self::start_after`] gives it one in time.
    pub fn new(window: Option<u64>, snapshot: bool) -> Self {
        Self {
            phase: Phase::OpeningAtHead,
            snapshot: if snapshot { WantSnapshot::IfBehind } else { WantSnapshot::Never },
            window: window.unwrap_or(u64::MAX),
            cursor: Position::START,
            acked: Position::START,
            skipped: Vec::new(),
            commits: VecDeque::new(),
            last_deadline: 0,
            oldest_unacked: None,
        }
    }

    pub fn start_after(&mut self, position: Position) {
        (self.phase, self.cursor, self.acked) = (Phase::Opening, position, position);
    }

    pub fn cursor(&self) -> Position {
        self.cursor
    }

    pub fn is_open(&self) -> bool {
        self.phase == Phase::Open
    }

    /// Only the log can open a subscription, or say whether a snapshot is due.
    pub fn needs_log(&self) -> bool {
        !self.is_open() || self.snapshot == WantSnapshot::IfBehind
    }

    /// How many more events the window allows.
    pub fn room(&self) -> u64 {
        self.window.saturating_sub(self.in_flight())
    }

    pub fn progress(&self) -> Progress {
        Progress { acked: self.acked, base: self.base(), sent: self.cursor.seq }
    }

    pub fn question(&self) -> Question {
        Question { after: self.cursor.seq, limit: self.room().min(PAGE_EVENTS), snapshot: self.snapshot }
    }

    /// Whether the page holds nothing but what comes next.
    pub fn continues_with(&self, page: &Page) -> bool {
        !self.is_lost(page) && self.cursor.seq >= page.floor.seq
    }

    /// Takes the answer to [`Self::question`]. Returns false if the position jumped elsewhere, so that
    /// the page's events were of no use.
    pub fn on_page(
        &mut self,
        page: &Page,
        snapshot: Option<&Snapshot>,
        emit: &mut impl FnMut(Output),
    ) -> bool {
        let phase = std::mem::replace(&mut self.phase, Phase::Open);
        let wanted = self.snapshot;
        if wanted == WantSnapshot::IfBehind {
            self.snapshot = WantSnapshot::IfPastGap;
        }
        if phase == Phase::OpeningAtHead {
            (self.cursor, self.acked) = (page.head, page.head);
            emit(Output::Subscribed { head: page.head.seq, since: page.head, resumed: false, lost: false });
            return false;
        }
        let lost = self.is_lost(page);
        if lost {
            *self =
                Self { phase: Phase::Open, ..Self::new(Some(self.window), wanted != WantSnapshot::Never) };
        } else {
            self.cursor.mark = page.after.mark.or(self.cursor.mark);
        }
        if phase == Phase::Opening {
            self.acked = self.cursor;
            emit(Output::Subscribed { head: page.head.seq, since: self.cursor, resumed: true, lost });
        }
        if lost {
            emit(Output::Reset);
            return false;
        }
        if let Some(snapshot) = snapshot.filter(|snapshot| snapshot.position.seq > self.cursor.seq) {
            self.skip_to(snapshot.position);
            emit(Output::Snapshot(snapshot));
            return false;
        }
        if self.cursor.seq < page.floor.seq {
            emit(Output::Gap { from: self.cursor.seq + 1, to: page.floor });
            self.skip_to(page.floor);
        }
        for entry in page.entries.iter().take(self.room().min(PAGE_EVENTS) as usize) {
            self.on_entry(entry, emit);
        }
        true
    }

    /// Takes the entry that follows the cursor. The caller has checked that there is room.
    pub fn on_entry(&mut self, entry: &Entry, emit: &mut impl FnMut(Output)) {
        debug_assert_eq!(entry.seq, self.cursor.seq + 1);
        self.cursor = entry.position();
        if self.commits.back().is_some_and(|last| last.mark == self.cursor.mark) {
            self.commits.pop_back();
        } else if self.commits.len() == REMEMBERED_COMMITS {
            self.commits.pop_front();
        }
        self.commits.push_back(self.cursor);
        if entry.deadline {
            self.last_deadline = entry.seq;
        }
        self.oldest_unacked.get_or_insert((entry.seq, entry.created_at));
        emit(Output::Event(entry));
    }

    pub fn ack(&mut self, seq: u64) -> Option<Acked> {
        let seq = seq.min(self.cursor.seq);
        if !self.is_open() || seq <= self.acked.seq {
            return None;
        }
        let (base, in_flight) = (self.base(), self.in_flight());
        self.acked = self.position_at(seq);
        self.skipped.retain(|&(_, through)| through > seq);
        self.commits.retain(|last| last.seq > seq);
        if self.commits.is_empty() {
            self.commits.shrink_to(4);
        }
        Some(Acked {
            events: in_flight - self.in_flight(),
            deadlines: (self.last_deadline > base && seq > base).then_some((base, seq)),
            oldest: self
                .oldest_unacked
                .take_if(|(oldest, _)| *oldest <= seq)
                .map(|(_, created_at)| created_at),
        })
    }

    fn is_lost(&self, page: &Page) -> bool {
        let differs = self.cursor.mark.zip(page.after.mark).is_some_and(|(ours, logs)| ours != logs);
        differs || self.cursor.seq > page.head.seq
    }

    fn in_flight(&self) -> u64 {
        let skipped: u64 =
            self.skipped.iter().map(|&(after, through)| through - after.max(self.acked.seq)).sum();
        self.cursor.seq - self.acked.seq - skipped
    }

    fn base(&self) -> u64 {
        self.skipped.last().map_or(self.acked.seq, |&(_, through)| through)
    }

    fn skip_to(&mut self, position: Position) {
        // For a client that never acks, the list stops growing and its last run does instead.
        let full = self.skipped.len() == REMEMBERED_JUMPS;
        let joined = self.skipped.pop_if(|(_, through)| full || *through == self.cursor.seq);
        self.skipped.push((joined.map_or(self.cursor.seq, |(after, _)| after), position.seq));
        self.cursor = position;
        self.commits.clear();
    }

    /// A commit's events are consecutive, so one that ends at or after `seq` holds it if the one
    /// before ended earlier.
    fn position_at(&self, seq: u64) -> Position {
        if seq == self.cursor.seq {
            return self.cursor;
        }
        let place = self.commits.partition_point(|last| last.seq < seq);
        let certain = seq > self.base() && (place > 0 || self.commits.len() < REMEMBERED_COMMITS);
        Position { seq, mark: self.commits.get(place).filter(|_| certain).and_then(|last| last.mark) }
    }
}
