//! Pages that are not a plain run of the log: newest first, or only what is unread.

use futures_util::future::try_join_all;
use seqgate_protocol::Channel;

use super::{Inbox, Spans};
use crate::{
    delivery::Budget,
    store::{Entry, Result},
};

/// Events are fetched in rounds, each sized by the events before it, so that a page cannot go far
/// past its budget.
const FIRST_ROUND: usize = 4;
const LONGEST_ROUND: usize = 64;
const ROUND_BYTES: usize = 256 << 10;

pub struct Filter<'a> {
    /// The seqs after `after`, up to `through`.
    pub after: u64,
    pub through: u64,
    pub newest_first: bool,
    /// Leaves out what is read.
    pub read: Option<&'a Spans>,
    pub limit: usize,
}

impl Inbox {
    /// The page, and whether more follows it.
    pub async fn list(
        &self,
        channel: &Channel,
        filter: Filter<'_>,
        budget: &mut Budget,
    ) -> Result<(Vec<Entry>, bool)> {
        let runs = filter.read.unwrap_or(&Spans::default()).unread(filter.after, filter.through);
        let seqs = runs.into_iter().flat_map(|(after, through)| after + 1..=through);
        let mut seqs: Vec<u64> = if filter.newest_first {
            seqs.rev().take(filter.limit + 1).collect()
        } else {
            seqs.take(filter.limit + 1).collect()
        };
        let more = seqs.len() > filter.limit;
        seqs.truncate(filter.limit);

        let (mut entries, mut rest, mut length) = (Vec::new(), &mut seqs[..], FIRST_ROUND);
        while let Some(round) = rest.split_off_mut(..length.min(rest.len())).filter(|round| !round.is_empty())
        {
            if !budget.allows_more() {
                return Ok((entries, true));
            }
            round.sort_unstable();
            let runs = round
                .chunk_by(|seq, next| seq + 1 == *next)
                .map(|run| self.run(channel, run[0] - 1, run[run.len() - 1]));
            let mut found: Vec<Entry> = try_join_all(runs.collect::<Vec<_>>()).await?.concat();
            if filter.newest_first {
                found.reverse();
            }
            let bytes: usize = found.iter().map(|entry| entry.text.len()).sum();
            budget.spend(bytes);
            length = (ROUND_BYTES * round.len() / bytes.max(1)).clamp(1, LONGEST_ROUND);
            entries.extend(found);
        }
        Ok((entries, more))
    }

    async fn run(&self, channel: &Channel, mut after: u64, through: u64) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        while after < through {
            let page = self.delivery.page(channel, after, through - after).await?;
            entries.extend(page.entries.iter().filter(|entry| entry.seq <= through).cloned());
            after = page.entries.last().map_or(through, |last| last.seq);
        }
        Ok(entries)
    }
}
