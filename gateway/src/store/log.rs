//! What is written to the log and what is read from it.

use std::sync::Arc;

use seqgate_protocol::{Channel, EventId, EventType, Mark};

use super::{Entry, NewLetter, Parts, Position, Result, StoreError};
use crate::clock::Millis;

/// An event that has passed every check that needs no database.
#[derive(Debug, Clone)]
pub struct NewEvent {
    pub channel: Channel,
    pub kind: EventType,
    pub id: EventId,
    pub entity_id: Option<EventId>,
    pub payload: Arc<str>,
    /// Equal for the same type and payload, whatever the spacing and key order.
    pub fingerprint: i64,
    pub ack_within: Option<Millis>,
}

impl NewEvent {
    pub fn entry(&self, seq: u64, mark: Mark, created_at: Millis) -> Entry {
        Entry::encode(&Parts {
            channel: &self.channel,
            seq,
            mark,
            id: &self.id,
            kind: &self.kind,
            created_at,
            entity_id: self.entity_id.as_deref(),
            payload: &self.payload,
            deadline: self.ack_within.is_some(),
        })
    }
}

/// A producer's next batch. It is stored only if the producer is still at `epoch` and `seq - 1`.
#[derive(Debug, Clone, serde::Serialize)]
pub struct ProducerBatch {
    pub name: String,
    pub epoch: u64,
    pub seq: u64,
    pub checkpoint: Option<String>,
    pub events: Vec<(Channel, EventId)>,
}

/// One transaction. No two of its events share a channel and an id.
pub struct Commit {
    pub mark: Mark,
    pub at: Millis,
    pub events: Vec<NewEvent>,
    pub batches: Vec<ProducerBatch>,
    pub letters: Vec<NewLetter>,
    /// Rows of the gateway's own outbox that this commit replaces. All must still be there.
    pub outbox: Vec<i64>,
    /// The places of the events, by channel.
    order: Vec<usize>,
}

impl Commit {
    pub fn new(mark: Mark, at: Millis, events: Vec<NewEvent>) -> Self {
        let mut order: Vec<usize> = (0..events.len()).collect();
        order.sort_by_key(|&place| &events[place].channel);
        Self { mark, at, events, batches: Vec::new(), letters: Vec::new(), outbox: Vec::new(), order }
    }

    /// Each channel, in name order, with the places of its events.
    pub fn runs(&self) -> impl Iterator<Item = (&Channel, &[usize])> {
        let channel = |place: usize| &self.events[place].channel;
        let runs = self.order.chunk_by(move |&one, &next| channel(one) == channel(next));
        runs.map(move |places| (channel(places[0]), places))
    }

    /// The seq of each event, given the head before each run.
    pub fn seqs(&self, before: &[Position]) -> Vec<u64> {
        let mut seqs = vec![0; self.events.len()];
        for ((_, places), before) in self.runs().zip(before) {
            places.iter().zip(before.seq + 1..).for_each(|(&place, seq)| seqs[place] = seq);
        }
        seqs
    }
}

/// What the log holds under an id.
#[derive(Debug, Clone, Copy)]
pub struct Known {
    pub seq: u64,
    pub fingerprint: i64,
}

pub enum Appended {
    /// Each channel's head before the commit, in the order of [`Commit::runs`].
    Stored(Vec<Position>),
    /// Nothing was stored, because the events at these places have known ids.
    Known(Vec<(usize, Known)>),
    /// Nothing was stored, because another node got to an id, a producer or an outbox row first.
    Stale,
}

/// Asks for up to `limit` events that follow `after`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Read {
    pub channel: Channel,
    pub after: u64,
    pub limit: u64,
}

/// A channel as one snapshot of the log saw it.
#[derive(Debug, Clone, Default)]
pub struct Page {
    pub head: Position,
    /// Events up to here are gone.
    pub floor: Position,
    /// The position that was asked for, with the log's mark if it still has one there.
    pub after: Position,
    /// The events that follow `after` or `floor`, whichever is later.
    pub entries: Vec<Entry>,
}

impl Page {
    /// The position just before the first entry.
    pub fn base(&self) -> Position {
        if self.after.seq < self.floor.seq { self.floor } else { self.after }
    }

    /// Fills in `after`, and refuses a log with a hole, as one that is being restored has.
    pub fn finish(mut self, read: &Read) -> Result<Self> {
        self.after.seq = read.after;
        if let Some(end) = [self.head, self.floor].iter().find(|end| end.seq == read.after) {
            self.after.mark = end.mark;
        }
        let base = self.base().seq;
        let due = read.limit > 0 && base < self.head.seq;
        let whole = self.entries.iter().zip(base + 1..).all(|(entry, seq)| entry.seq == seq);
        if !whole || (due && self.entries.is_empty()) {
            return Err(StoreError::new(
                "the log lacks events below a channel's head; is a restore under way?",
            ));
        }
        Ok(self)
    }
}

/// The events of a channel that follow `after`, up to and including `through`.
#[derive(Debug, Clone)]
pub struct SeqRange {
    pub channel: Channel,
    pub after: u64,
    pub through: u64,
}
