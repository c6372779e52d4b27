//! Commits a plan, and only then shows its events to subscribers.

use std::{sync::Arc, time::Instant};

use rand::{Rng, distr::Alphanumeric};
use seqgate_protocol::Mark;

use super::{
    IngestError, Request, Verdict,
    plan::{Decision, Facts, Plan},
};
use crate::{
    clock,
    fanout::{Bus, Hub},
    store::{Appended, Commit, NewLetter, Position, Store, StoreError},
    telemetry::metrics,
};

/// A plan is made again only when another node has made progress, so this is never reached in practice.
const MOST_ATTEMPTS: usize = 1000;

pub struct Committer {
    pub store: Store,
    pub hub: Arc<Hub>,
    pub bus: Option<Arc<Bus>>,
}

impl Committer {
    /// One verdict for each request.
    pub async fn commit(&self, requests: &[Request]) -> Result<Vec<Verdict>, StoreError> {
        let verdicts = self.commit_with(requests, &[], |_| Vec::new()).await?;
        verdicts.ok_or_else(|| StoreError::new("the commit was overtaken"))
    }

    /// Also stores the dead letters that the decisions call for, and deletes these rows of the
    /// gateway's own outbox, all in the one transaction. `None` if another node took any of the rows.
    pub(super) async fn commit_with(
        &self,
        requests: &[Request],
        outbox: &[i64],
        letters: impl Fn(&[Decision]) -> Vec<NewLetter>,
    ) -> Result<Option<Vec<Verdict>>, StoreError> {
        let began = Instant::now();
        let mut facts = Facts::default();
        for _ in 0..MOST_ATTEMPTS {
            self.look_up_producers(requests, &mut facts).await?;
            let Plan { events, batches, decisions } = Plan::new(requests, &facts);
            let (letters, outbox) = (letters(&decisions), outbox.to_vec());
            let empty = events.is_empty() && batches.is_empty() && letters.is_empty() && outbox.is_empty();
            let mut commit = Commit::new(new_mark()?, clock::now(), events);
            (commit.batches, commit.letters, commit.outbox) = (batches, letters, outbox);
            let commit = Arc::new(commit);
            let era = self.hub.era();
            match if empty { Appended::Stored(Vec::new()) } else { self.store.log().append(&commit).await? } {
                Appended::Stored(before) => {
                    let seqs = self.fan_out(&commit, &before, era);
                    metrics::COMMIT_SECONDS.record(began.elapsed());
                    let verdicts = decisions
                        .into_iter()
                        .zip(requests)
                        .map(|(decision, request)| decision.verdict(request, &seqs));
                    return Ok(Some(verdicts.inspect(count).collect()));
                }
                Appended::Known(known) => facts.known.extend(known.into_iter().map(|(place, known)| {
                    let event = &commit.events[place];
                    ((event.channel.clone(), event.id.clone()), known)
                })),
                Appended::Stale if commit.outbox.is_empty() => {}
                Appended::Stale => return Ok(None),
            }
        }
        Err(StoreError::new("other nodes kept overtaking the commit"))
    }

    async fn look_up_producers(&self, requests: &[Request], facts: &mut Facts) -> Result<(), StoreError> {
        for claim in requests.iter().filter_map(|request| request.producer.as_ref()) {
            let state = self.store.producer(&claim.name, claim.seq).await?;
            facts.producers.extend(state.map(|state| (claim.name.clone(), state)));
        }
        Ok(())
    }

    /// Returns the seq of each of the commit's events.
    fn fan_out(&self, commit: &Commit, before: &[Position], era: u64) -> Vec<u64> {
        let seqs = commit.seqs(before);
        for ((channel, places), before) in commit.runs().zip(before) {
            let entry = |&place: &usize| commit.events[place].entry(seqs[place], commit.mark, commit.at);
            self.hub.append(era, channel, *before, || places.iter().map(entry).collect());
        }
        if let Some(bus) = self.bus.as_ref().filter(|_| !seqs.is_empty()) {
            bus.announce(commit.runs().zip(before).map(|((channel, places), before)| {
                (channel.clone(), before.seq + places.len() as u64, commit.mark)
            }));
        }
        metrics::PUBLISHED.add(seqs.len() as u64);
        seqs
    }
}

fn new_mark() -> Result<Mark, StoreError> {
    let letters: String = rand::rng().sample_iter(Alphanumeric).take(8).map(char::from).collect();
    letters.parse().map_err(StoreError::new)
}

fn count(verdict: &Verdict) {
    match verdict {
        Ok(events) => metrics::DUPLICATES.add(events.iter().filter(|event| event.duplicate).count() as u64),
        Err(IngestError::Fenced(_)) => metrics::FENCED.add(1),
        Err(_) => {}
    }
}
