//! One subscription's place in its channel. It decides what is new, what is a repeat and what is a hole,
//! for both transports, and does no I/O.
//!
//! A socket resumes from the last *acked* position, so that the gateway's window, its record of this
//! client and its deadlines all count the unacked events. Those come again and are dropped here.

use std::{collections::VecDeque, ops::Range};

use seqgate_protocol::{Event, Mark};
use serde_json::value::RawValue;

use crate::{Message, Position};

/// Only polling settles acks, so on a socket the list of jumps needs a bound.
const REMEMBERED_JUMPS: usize = 64;

/// What acking a delivery means.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Ticket {
    /// Counts deliveries from 1. Unlike a seq, it still rises across a reset.
    pub number: u64,
    /// How many of those deliveries were events.
    events: u64,
    pub position: Position,
}

/// What arrived does not continue what came before. Asking again repairs it.
#[derive(Debug)]
pub(crate) struct Discontinuity;

pub(crate) type Step = Result<Option<(Message, Ticket)>, Discontinuity>;

#[derive(Debug, Default)]
pub(crate) struct Cursor {
    /// False until the app or the gateway has said where to start.
    placed: bool,
    received: Ticket,
    acked: Ticket,
    /// Tickets up to this number belong to a history that a reset has ended.
    void_through: u64,
    /// The unacked events may not be in the log any more. Only the gateway can tell.
    in_doubt: bool,
    /// The gateway has certainly heard of the acks up to here, or none were owed.
    settled: u64,
    /// The gaps and snapshots past `settled`, each from the seq before it to its last.
    jumps: VecDeque<Range<u64>>,
    /// On this socket: the seq that was asked for, the last that arrived, and the last that was acked.
    asked: Option<u64>,
    arrived: u64,
    reported: u64,
}

impl Cursor {
    pub fn new(start: Option<Position>) -> Self {
        let mut cursor = Self::default();
        if let Some(position) = start {
            cursor.place(position);
        }
        cursor
    }

    /// Where a socket asks to start. It is remembered, because acks may move on before the answer comes.
    pub fn ask(&mut self) -> Option<Position> {
        let start = self.placed.then_some(if self.in_doubt { self.received } else { self.acked }.position);
        self.asked = start.map(|start| start.seq);
        start
    }

    /// Where a poll asks to start.
    pub fn received(&self) -> Option<Position> {
        self.placed.then_some(self.received.position)
    }

    pub fn unacked_events(&self) -> u64 {
        self.received.events - self.acked.events
    }

    /// The gateway will send what follows `since`.
    pub fn subscribed(&mut self, since: Position, head: u64, resumed: bool) -> Step {
        let resumed = resumed || self.placed;
        if !self.placed {
            self.place(since);
        }
        for known in [&mut self.received.position, &mut self.acked.position] {
            if known.seq == since.seq {
                known.mark = known.mark.or(since.mark);
            }
        }
        // Reporting from `settled` repeats the last ack, which the old connection may have lost.
        (self.arrived, self.reported) = (since.seq, self.settled);
        if self.received.number == 0 {
            let position = self.received.position;
            return Ok(Some(self.issue(Message::Started { since: position.seq, resumed }, position)));
        }
        if since.seq == self.received.position.seq {
            self.in_doubt = false;
        } else if head < self.received.position.seq && self.asked == Some(since.seq) {
            // No reset follows, yet the log ends before what the app has been given.
            return self.doubt();
        }
        Ok(None)
    }

    pub fn event(&mut self, event: Event) -> Step {
        let position = Position::new(event.seq, Some(event.mark));
        if !self.advances(event.seq, position)? {
            return Ok(None);
        }
        self.received.events += 1;
        Ok(Some(self.issue(Message::Event(event), position)))
    }

    pub fn gap(&mut self, from: u64, to: u64) -> Step {
        let (next, position) = (self.received.position.seq + 1, Position::new(to, None));
        Ok(self.advances(from, position)?.then(|| self.jump(Message::Gap { from: next, to }, position)))
    }

    pub fn snapshot(&mut self, as_of: u64, mark: Option<Mark>, payload: Box<RawValue>) -> Step {
        let position = Position::new(as_of, mark);
        Ok(self.advances(0, position)?.then(|| self.jump(Message::Snapshot { as_of, payload }, position)))
    }

    pub fn reset(&mut self) -> Step {
        self.void_through = self.received.number;
        self.acked = self.received;
        self.place(Position::default());
        (self.in_doubt, self.arrived, self.reported) = (false, 0, 0);
        Ok(Some(self.issue(Message::Reset, Position::default())))
    }

    pub fn ack(&mut self, ticket: Ticket) {
        if ticket.number > self.acked.number.max(self.void_through) {
            let mark = self.acked.position.mark.filter(|_| self.acked.position.seq == ticket.position.seq);
            self.acked = ticket;
            self.acked.position.mark = ticket.position.mark.or(mark);
        }
    }

    /// The seq to ack on the socket, if any. The gateway clamps an ack to what it has sent on that socket,
    /// so an ack that is ahead of the replay is given as the replay catches up.
    pub fn take_socket_ack(&mut self) -> Option<u64> {
        let seq = self.acked.position.seq.min(self.arrived);
        (seq > self.reported).then(|| {
            self.reported = seq;
            seq
        })
    }

    /// The first run of acks that the gateway may not have heard of.
    pub fn unsettled(&self) -> Option<AckRange> {
        let seq = self.acked.position.seq.min(self.jumps.front().map_or(u64::MAX, |jump| jump.start));
        (seq > self.settled).then_some(AckRange { since: self.settled, seq, history: self.void_through })
    }

    pub fn settle(&mut self, range: AckRange) {
        if range.history == self.void_through {
            self.settle_through(range.seq);
        }
    }

    fn settle_through(&mut self, seq: u64) {
        self.settled = self.settled.max(seq);
        while let Some(jump) = self.jumps.pop_front_if(|jump| jump.start <= self.settled) {
            self.settled = self.settled.max(jump.end);
        }
    }

    /// Moves past events that were never delivered, so that no ack may claim them.
    fn jump(&mut self, message: Message, to: Position) -> (Message, Ticket) {
        self.jumps.push_back(self.received.position.seq..to.seq);
        self.settle_through(if self.jumps.len() > REMEMBERED_JUMPS { self.jumps[0].start } else { 0 });
        self.issue(message, to)
    }

    /// Whether something that covers `from..=to.seq` moves the cursor on, or is a repeat.
    fn advances(&mut self, from: u64, to: Position) -> Result<bool, Discontinuity> {
        let last = self.received.position;
        if from > last.seq + 1 {
            return Err(Discontinuity);
        }
        // The same seq with the same mark means the same history, so only the last repeat is compared.
        if to.seq == last.seq && to.mark.zip(last.mark).is_some_and(|(theirs, ours)| theirs != ours) {
            return self.doubt();
        }
        self.arrived = self.arrived.max(to.seq);
        Ok(to.seq > last.seq)
    }

    fn doubt<T>(&mut self) -> Result<T, Discontinuity> {
        self.in_doubt = true;
        Err(Discontinuity)
    }

    fn place(&mut self, position: Position) {
        (self.received.position, self.acked.position) = (position, position);
        (self.placed, self.settled) = (true, position.seq);
        self.jumps.clear();
    }

    fn issue(&mut self, message: Message, position: Position) -> (Message, Ticket) {
        self.received.number += 1;
        self.received.position = position;
        (message, self.received)
    }
}

/// The events after `since`, up to `seq`, have been handled.
#[derive(Debug, Clone, Copy)]
pub(crate) struct AckRange {
    pub since: u64,
    pub seq: u64,
    history: u64,
}

#[cfg(test)]
mod tests;
