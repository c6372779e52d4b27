//! Questions about the whole record: has everyone caught up, and what is missing at the end?

use std::collections::HashSet;

use serde::Serialize;

use super::{ChannelNo, Findings, Oracle, Outcome, Violation};

#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Counts {
    pub published: u64,
    pub confirmed: u64,
    pub unknown: u64,
    pub rolled_back: u64,
    pub stored: u64,
    pub deliveries: u64,
}

pub struct Verdict {
    pub counts: Counts,
    pub findings: Findings,
}

impl Oracle {
    /// Whether the verdict is already certain to be bad.
    pub fn is_broken(&self) -> bool {
        self.any_skipped || !self.findings.is_clean()
    }

    /// Whether each of the first `events` has an outcome and, if confirmed, has reached every entitled client.
    /// `events` must not fall from one call to the next.
    pub fn has_delivered(&mut self, events: usize) -> bool {
        while self.settled < events {
            let event = &self.events[self.settled];
            if event.outcome == Outcome::InFlight || (event.outcome == Outcome::Confirmed && event.seq == 0) {
                return false;
            }
            let channel = &mut self.channels[event.channel as ChannelNo];
            channel.due = channel.due.max(event.seq.into());
            self.settled += 1;
        }
        self.clients.iter().flatten().all(|it| it.highest >= self.channels[it.channel].due)
    }

    /// What `has_delivered(events)` is waiting for, in words.
    pub fn awaited(&self, events: usize) -> String {
        if let Some(event) = self.events[..events].get(self.settled) {
            let name = self.channel_name(event.channel as ChannelNo);
            let state =
                if event.outcome == Outcome::InFlight { "is not confirmed" } else { "reached nobody" };
            return format!("event {} on {name} {state}", self.settled);
        }
        let behind = |it: &&super::Subscription| it.highest < self.channels[it.channel].due;
        format!("subscriptions still behind: {}", self.clients.iter().flatten().filter(behind).count())
    }

    /// The channels to list over REST, each with the seq to go on from: all, or those that may hold more.
    pub fn to_audit(&self, all: bool) -> Vec<(ChannelNo, u64)> {
        let awaiting: HashSet<_> = self.unseen().collect();
        let channels = self.channels.iter().enumerate();
        channels
            .filter(|(no, it)| all || it.slots.len() as u64 > it.audited || awaiting.contains(no))
            .map(|(no, it)| (no, it.audited))
            .collect()
    }

    /// Whether every confirmed event has been seen, and REST and every client stand at the last seq seen.
    pub fn is_level(&self) -> bool {
        self.unseen().next().is_none()
            && self.channels.iter().all(|channel| channel.slots.len() as u64 <= channel.audited)
            && self.clients.iter().flatten().all(|it| it.position >= self.channels[it.channel].audited)
    }

    /// The channel of each confirmed event that has no seq yet, because the outbox or the stream holds it.
    fn unseen(&self) -> impl Iterator<Item = ChannelNo> {
        let unsettled = self.events[self.settled..].iter();
        unsettled
            .filter(|it| it.outcome == Outcome::Confirmed && it.seq == 0)
            .map(|it| it.channel as ChannelNo)
    }

    /// Judges the run as if nothing more will arrive.
    pub fn verdict(&self) -> Verdict {
        let mut findings = self.findings.clone();
        let counts = self.judge_events(&mut findings);
        self.judge_turns(&mut findings);
        self.judge_clients(&mut findings);
        Verdict { counts, findings }
    }

    fn judge_events(&self, findings: &mut Findings) -> Counts {
        let mut counts = Counts {
            published: self.events.len() as u64,
            stored: self.channels.iter().map(|channel| channel.audited).sum(),
            deliveries: self.deliveries,
            ..Counts::default()
        };
        for (no, event) in self.events.iter().enumerate() {
            let channel = &self.channels[event.channel as ChannelNo];
            let seen = event.seq != 0;
            let stored = seen && u64::from(event.seq) <= channel.audited;
            *match event.outcome {
                Outcome::Confirmed => &mut counts.confirmed,
                Outcome::RolledBack => &mut counts.rolled_back,
                Outcome::Unknown | Outcome::InFlight => &mut counts.unknown,
            } += 1;
            let (kind, fault) = match event.outcome {
                Outcome::Confirmed if !stored => (Violation::Lost, "was confirmed, but is not in the log"),
                Outcome::RolledBack if seen => (Violation::Phantom, "was rolled back, but was seen"),
                _ if seen && !stored => (Violation::Phantom, "was delivered, but is not in the log"),
                _ => continue,
            };
            let way = if event.turn == 0 { "" } else { ", from the stream," };
            findings.add(kind, 1, format!("event {no} on {}{way} {fault}", channel.name));
        }
        counts
    }

    fn judge_turns(&self, findings: &mut Findings) {
        for channel in &self.channels {
            let mut latest = 0;
            for slot in channel.slots.iter().flatten() {
                let event = &self.events[slot.event as usize];
                if event.turn == 0 || event.outcome != Outcome::Confirmed {
                    continue;
                }
                if event.turn < latest {
                    let detail =
                        format!("a later stream entry overtook seq {} of {}", event.seq, channel.name);
                    findings.add(Violation::OutOfOrder, 1, detail);
                }
                latest = latest.max(event.turn);
            }
        }
    }

    fn judge_clients(&self, findings: &mut Findings) {
        for (client, subscriptions) in self.clients.iter().enumerate() {
            for subscription in subscriptions {
                let channel = &self.channels[subscription.channel];
                let tail = subscription.position.saturating_add(1)..channel.audited.saturating_add(1);
                for missed in subscription.skipped.iter().chain([&tail]).filter(|range| !range.is_empty()) {
                    let (from, to) = (missed.start, missed.end - 1);
                    let detail = format!("client {client} never got seq {from} to {to} of {}", channel.name);
                    findings.add(Violation::Lost, missed.end - from, detail);
                }
            }
        }
    }
}
