//! Decides, for the requests that share a commit, which events are new, which are repeats, and
//! which requests are refused. It does no I/O, and serves both stores.

use std::collections::HashMap;

use seqgate_protocol::{Channel, EventId};

use super::{IngestError, Published, Request, Verdict};
use crate::{
    input::ProducerClaim,
    store::{Known, NewEvent, ProducerBatch, ProducerState},
};

/// What the store has said so far. An id that is not here is assumed to be new.
#[derive(Default)]
pub struct Facts {
    pub known: HashMap<(Channel, EventId), Known>,
    pub producers: HashMap<String, ProducerState>,
}

/// Where an event's seq comes from.
#[derive(Clone, Copy)]
enum Source {
    /// This place among the commit's events.
    New(usize),
    /// The same, for an event that repeats an earlier one of this commit.
    Repeat(usize),
    Stored(u64),
}

enum Accepted {
    Events(Vec<Source>),
    RepeatedBatch(Vec<(Channel, EventId, u64)>),
}

pub struct Decision(Result<Accepted, IngestError>);

#[derive(Default)]
pub struct Plan {
    pub events: Vec<NewEvent>,
    pub batches: Vec<ProducerBatch>,
    /// One for each request.
    pub decisions: Vec<Decision>,
}

type Places<'a> = HashMap<(&'a Channel, &'a EventId), usize>;

impl Plan {
    /// No two of the requests may be from one producer.
    pub fn new(requests: &[Request], facts: &Facts) -> Self {
        let mut plan = Self::default();
        let mut places = Places::with_capacity(requests.iter().map(|request| request.events.len()).sum());
        for request in requests {
            let before = plan.events.len();
            let decision = plan.add(request, facts, &mut places);
            if decision.is_err() {
                plan.events.truncate(before);
                for event in &request.events {
                    let key = (&event.channel, &event.id);
                    if places.get(&key).is_some_and(|&place| place >= before) {
                        places.remove(&key);
                    }
                }
            }
            plan.decisions.push(Decision(decision));
        }
        plan
    }

    fn add<'a>(
        &mut self,
        request: &'a Request,
        facts: &Facts,
        places: &mut Places<'a>,
    ) -> Result<Accepted, IngestError> {
        if let Some(claim) = &request.producer
            && let Some(first_results) = check_producer(claim, facts)?
        {
            return Ok(Accepted::RepeatedBatch(first_results.to_vec()));
        }
        let sources =
            request.events.iter().map(|event| self.source(event, facts, places)).collect::<Result<_, _>>()?;
        if let Some(ProducerClaim { name, epoch, seq, checkpoint }) = request.producer.clone() {
            let events =
                request.events.iter().map(|event| (event.channel.clone(), event.id.clone())).collect();
            self.batches.push(ProducerBatch { name, epoch, seq, checkpoint, events });
        }
        Ok(Accepted::Events(sources))
    }

    fn source<'a>(
        &mut self,
        event: &'a NewEvent,
        facts: &Facts,
        places: &mut Places<'a>,
    ) -> Result<Source, IngestError> {
        let key = (event.channel.clone(), event.id.clone());
        let (source, fingerprint) = if let Some(known) = facts.known.get(&key) {
            (Source::Stored(known.seq), known.fingerprint)
        } else {
            let place = *places.entry((&event.channel, &event.id)).or_insert(self.events.len());
            let Some(earlier) = self.events.get(place) else {
                self.events.push(event.clone());
                return Ok(Source::New(place));
            };
            (Source::Repeat(place), earlier.fingerprint)
        };
        if fingerprint == event.fingerprint { Ok(source) } else { Err(IngestError::IdConflict(key.0, key.1)) }
    }
}

type Results = [(Channel, EventId, u64)];

/// `None` for the producer's next batch, and the first results for a recent one.
fn check_producer<'a>(claim: &ProducerClaim, facts: &'a Facts) -> Result<Option<&'a Results>, IngestError> {
    let state = facts.producers.get(&claim.name).ok_or(IngestError::UnknownProducer)?;
    if claim.epoch != state.epoch {
        return Err(IngestError::Fenced(state.epoch));
    }
    if claim.seq == state.seq + 1 {
        return Ok(None);
    }
    state.results.as_deref().map(Some).ok_or(IngestError::OutOfOrder(state.seq + 1))
}

impl Decision {
    pub fn refusal(&self) -> Option<&IngestError> {
        self.0.as_ref().err()
    }

    /// `seqs` are those that the plan's events were given.
    pub fn verdict(self, request: &Request, seqs: &[u64]) -> Verdict {
        let published = |(event, source): (&NewEvent, Source)| {
            let (seq, duplicate) = match source {
                Source::New(place) => (seqs[place], false),
                Source::Repeat(place) => (seqs[place], true),
                Source::Stored(seq) => (seq, true),
            };
            Published { channel: event.channel.clone(), seq, id: event.id.clone(), duplicate }
        };
        Ok(match self.0? {
            Accepted::Events(sources) => request.events.iter().zip(sources).map(published).collect(),
            Accepted::RepeatedBatch(results) => results
                .into_iter()
                .map(|(channel, id, seq)| Published { channel, seq, id, duplicate: true })
                .collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(events: &[(&str, i64)]) -> Request {
        let event = |&(id, fingerprint): &(&str, i64)| NewEvent {
            channel: "c".parse().unwrap(),
            kind: "t".parse().unwrap(),
            id: id.parse().unwrap(),
            entity_id: None,
            payload: "null".into(),
            fingerprint,
            ack_within: None,
        };
        Request { events: events.iter().map(event).collect(), producer: None }
    }

    #[test]
    fn a_refused_request_leaves_no_trace_in_the_commit_that_it_shared() {
        let requests = [request(&[("a", 1)]), request(&[("b", 1), ("a", 2)]), request(&[("b", 9), ("a", 1)])];
        let plan = Plan::new(&requests, &Facts::default());
        let stored: Vec<_> = plan.events.iter().map(|event| (&*event.id, event.fingerprint)).collect();
        assert_eq!(stored, [("a", 1), ("b", 9)]);

        let verdicts = plan.decisions.into_iter().zip(&requests).map(|(decision, request)| {
            let published = decision.verdict(request, &[7, 8]).ok()?;
            Some(published.iter().map(|event| (event.seq, event.duplicate)).collect::<Vec<_>>())
        });
        assert_eq!(
            verdicts.collect::<Vec<_>>(),
            [Some(vec![(7, false)]), None, Some(vec![(8, false), (7, true)])]
        );
    }
}
