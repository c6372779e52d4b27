//! The judge. It is told what was published and what each witness (a publisher, a client, REST) saw,
//! and knows nothing of how the gateway works. It does no I/O and reads no clock.
//!
//! The first witness of a seq fixes what it names, and all others must agree. A subscription is then only
//! a position, so memory grows with events plus clients, not with their product.

#[cfg(test)]
mod tests;
mod verdict;
mod violation;

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::num::NonZeroU32;
use std::ops::Range;

pub use verdict::{Counts, Verdict};
pub use violation::{Findings, Violation};

pub type ChannelNo = usize;
pub type ClientNo = usize;
pub type EventNo = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    InFlight,
    /// It must reach every entitled client.
    Confirmed,
    /// It must reach all of them or none.
    Unknown,
    /// It must reach nobody.
    RolledBack,
}

/// An event as a client or REST showed it.
#[derive(Clone, Copy)]
pub struct Sighting<'a> {
    pub channel: &'a str,
    pub seq: u64,
    pub mark: &'a str,
    /// None if its id is not one of this run's.
    pub event: Option<EventNo>,
    pub intact: bool,
}

struct Event {
    channel: u32,
    /// Zero until a witness names it.
    seq: u32,
    /// Its place among the events whose order must be kept, or zero.
    turn: u32,
    outcome: Outcome,
    intended_micros: u64,
}

#[derive(Clone, Copy)]
struct Slot {
    event: EventNo,
    mark: Option<NonZeroU32>,
}

#[derive(Default)]
struct Channel {
    name: String,
    issued: u64,
    /// Index 0 is seq 1.
    slots: Vec<Option<Slot>>,
    /// REST has shown the log this far.
    audited: u64,
    /// The highest seq among the settled events.
    due: u64,
}

struct Subscription {
    channel: ChannelNo,
    position: u64,
    /// Above `position` while the client replays on purpose.
    highest: u64,
    /// Each of these is out of order if it still comes, and lost if not.
    skipped: Vec<Range<u64>>,
}

#[derive(Default)]
pub struct Oracle {
    events: Vec<Event>,
    channels: Vec<Channel>,
    by_name: HashMap<String, ChannelNo>,
    clients: Vec<Vec<Subscription>>,
    /// Every event before this one has an outcome and, if confirmed, a seq.
    settled: usize,
    turns: u32,
    confirmed: u64,
    deliveries: u64,
    any_skipped: bool,
    findings: Findings,
}

/// Setting up, and what publishers report.
impl Oracle {
    /// The channel must be empty.
    pub fn add_channel(&mut self, name: String) -> ChannelNo {
        self.by_name.insert(name.clone(), self.channels.len());
        self.channels.push(Channel { name, ..Channel::default() });
        self.channels.len() - 1
    }

    /// The client is entitled to everything on these channels, and to nothing else.
    pub fn add_client(&mut self, channels: &[ChannelNo]) -> ClientNo {
        let subscribe = |&channel| Subscription { channel, position: 0, highest: 0, skipped: Vec::new() };
        self.clients.push(channels.iter().map(subscribe).collect());
        self.clients.len() - 1
    }

    pub fn channel_name(&self, channel: ChannelNo) -> &str {
        &self.channels[channel].name
    }

    pub fn issued(&self) -> usize {
        self.events.len()
    }

    pub fn confirmed(&self) -> u64 {
        self.confirmed
    }

    pub fn deliveries(&self) -> u64 {
        self.deliveries
    }

    pub fn issue(&mut self, channel: ChannelNo, intended_micros: u64) -> EventNo {
        self.channels[channel].issued += 1;
        let outcome = Outcome::InFlight;
        self.events.push(Event { channel: channel as u32, seq: 0, turn: 0, outcome, intended_micros });
        (self.events.len() - 1) as EventNo
    }

    pub fn retime(&mut self, event: EventNo, intended_micros: u64) {
        self.events[event as usize].intended_micros = intended_micros;
    }

    /// Confirmed events of one channel must be stored in the order of these calls.
    pub fn take_turn(&mut self, event: EventNo) {
        self.turns += 1;
        self.events[event as usize].turn = self.turns;
    }

    /// The first outcome stands.
    pub fn resolve(&mut self, event: EventNo, outcome: Outcome) {
        let event = &mut self.events[event as usize];
        if event.outcome == Outcome::InFlight {
            event.outcome = outcome;
            self.confirmed += u64::from(outcome == Outcome::Confirmed);
        }
    }

    /// The run itself destroyed the event before the gateway had taken charge of it.
    pub fn excuse(&mut self, event: EventNo) {
        if let Some(event) = self.events.get_mut(event as usize) {
            self.confirmed -= u64::from(event.outcome == Outcome::Confirmed);
            event.outcome = Outcome::Unknown;
        }
    }

    /// The seq in the answer to a publish.
    pub fn numbered(&mut self, event: EventNo, seq: u64) {
        self.place("the publisher", self.events[event as usize].channel as ChannelNo, seq, event, None);
    }

    pub fn unexpected(&mut self, detail: String) {
        self.findings.add(Violation::Unexpected, 1, detail);
    }
}

/// What clients and REST report.
impl Oracle {
    /// Returns when the event was meant to be sent, if it is news to this client.
    pub fn delivered(&mut self, client: ClientNo, seen: Sighting) -> Option<u64> {
        self.deliveries += 1;
        let Sighting { channel: name, seq, .. } = seen;
        let Some(index) = self.subscription(client, name) else {
            let detail = format!("client {client} got seq {seq} of {name:?}, which it may not read");
            self.findings.add(Violation::Leaked, 1, detail);
            return None;
        };
        let channel = self.clients[client][index].channel;
        let event = self.witness(format_args!("client {client}"), channel, seen)?;

        let subscription = &mut self.clients[client][index];
        let position = subscription.position;
        if seq <= position {
            let kind = if take(&mut subscription.skipped, seq) {
                Violation::OutOfOrder
            } else {
                Violation::Repeated
            };
            self.findings.add(
                kind,
                1,
                format!("client {client} got seq {seq} of {name} after seq {position}"),
            );
            return None;
        }
        if seq > position + 1 {
            subscription.skipped.push(position + 1..seq);
            self.any_skipped = true;
        }
        subscription.position = seq;
        let is_news = seq > subscription.highest;
        subscription.highest = subscription.highest.max(seq);
        is_news.then(|| self.events[event as usize].intended_micros)
    }

    /// The client asks for what follows `seq`, or was told that delivery goes on from there.
    pub fn moved(&mut self, client: ClientNo, channel: &str, seq: u64) {
        if let Some(index) = self.subscription(client, channel) {
            self.clients[client][index].position = seq;
        }
    }

    /// The next event in REST's listing of `channel`.
    pub fn listed(&mut self, channel: ChannelNo, seen: Sighting) {
        let Channel { name, audited, .. } = &self.channels[channel];
        if seen.channel != name {
            self.findings.add(Violation::Leaked, 1, format!("REST lists {:?} under {name}", seen.channel));
            return;
        }
        if seen.seq != audited + 1 {
            let kind = if seen.seq > *audited { Violation::Hole } else { Violation::OutOfOrder };
            self.findings.add(kind, 1, format!("REST lists seq {} of {name} after seq {audited}", seen.seq));
        }
        self.witness("REST", channel, seen);
        self.expired(channel, seen.seq);
    }

    /// REST needs to show nothing more up to `seq`.
    pub fn expired(&mut self, channel: ChannelNo, seq: u64) {
        let channel = &mut self.channels[channel];
        channel.audited = channel.audited.max(seq);
    }

    /// REST's listing has ended, and names `head` as the channel's last seq.
    pub fn listing_ended(&mut self, channel: ChannelNo, head: u64) {
        let Channel { name, audited, .. } = &self.channels[channel];
        if head > *audited {
            let detail = format!("the head of {name} is {head}, but REST lists nothing after seq {audited}");
            self.findings.add(Violation::Hole, 1, detail);
        }
    }

    fn subscription(&self, client: ClientNo, channel: &str) -> Option<usize> {
        let channel = *self.by_name.get(channel)?;
        self.clients[client].iter().position(|subscription| subscription.channel == channel)
    }

    /// Returns the event, unless the sighting is too wrong to say anything about order.
    fn witness(
        &mut self,
        who: impl std::fmt::Display,
        channel: ChannelNo,
        seen: Sighting,
    ) -> Option<EventNo> {
        let Sighting { channel: name, seq, .. } = seen;
        let Some(event) = seen.event.filter(|&event| (event as usize) < self.events.len()) else {
            let detail = format!("{who} got an event at seq {seq} of {name} that nobody published");
            self.findings.add(Violation::Phantom, 1, detail);
            return None;
        };
        if !seen.intact {
            self.findings.add(
                Violation::Altered,
                1,
                format!("{who} got other content at seq {seq} of {name}"),
            );
        }
        self.place(who, channel, seq, event, Some(digest(seen.mark))).then_some(event)
    }

    fn place(
        &mut self,
        who: impl std::fmt::Display,
        channel: ChannelNo,
        seq: u64,
        event: EventNo,
        mark: Option<NonZeroU32>,
    ) -> bool {
        let Channel { name, issued, slots, .. } = &mut self.channels[channel];
        let record = &mut self.events[event as usize];
        let mut report = |kind, fault: &str| {
            self.findings.add(kind, 1, format!("{who} saw event {event} at seq {seq} of {name}, {fault}"));
        };
        if record.channel as ChannelNo != channel {
            report(Violation::Leaked, "but it was published to another channel");
            return false;
        }
        // The slack lets an event that is stored twice be named as that; the bound protects our memory.
        if seq == 0 || seq > *issued * 2 {
            report(Violation::Hole, "where not that many were published");
            return false;
        }
        if record.seq == 0 {
            record.seq = seq as u32;
        } else if u64::from(record.seq) != seq {
            report(Violation::Repeated, &format!("but it already has seq {}", record.seq));
        }
        slots.resize(slots.len().max(seq as usize), None);
        let slot = slots[seq as usize - 1].get_or_insert(Slot { event, mark });
        slot.mark = slot.mark.or(mark);
        if slot.event != event {
            report(Violation::Disagreed, &format!("where another witness saw event {}", slot.event));
        } else if mark.is_some() && slot.mark != mark {
            report(Violation::Disagreed, "where another witness saw another mark");
        }
        true
    }
}

fn digest(mark: &str) -> NonZeroU32 {
    let mut hasher = DefaultHasher::new();
    mark.hash(&mut hasher);
    NonZeroU32::MIN | hasher.finish() as u32
}

/// Removes `seq` from the ranges, and says whether it was there.
fn take(ranges: &mut Vec<Range<u64>>, seq: u64) -> bool {
    let Some(index) = ranges.iter().position(|range| range.contains(&seq)) else { return false };
    let Range { start, end } = ranges.swap_remove(index);
    ranges.extend([start..seq, seq + 1..end].into_iter().filter(|rest| !rest.is_empty()));
    true
}
