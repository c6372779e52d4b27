//! What a user has read in a channel, as runs of seqs. Its size follows the user's actions and
//! never the number of events, which is why "mark all" and the count cost the same at any length.

use serde::{Deserialize, Serialize};

use crate::clock::Millis;

/// Past this many runs, the oldest that touch are joined, and take the later of their times.
const EXACT_SPANS: usize = 1000;

/// The seqs after `.0`, up to `.1`, read at `.2`. It is stored as that JSON array.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Span(u64, u64, Millis);

/// In order, and with no overlap.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Spans(Vec<Span>);

impl Spans {
    pub fn read_at(&self, seq: u64) -> Option<Millis> {
        let span = self.0.get(self.0.partition_point(|span| span.1 < seq))?;
        (span.0 < seq).then_some(span.2)
    }

    /// The unread runs among the seqs after `after`, up to `through`.
    pub fn unread(&self, mut after: u64, through: u64) -> Vec<(u64, u64)> {
        let mut runs = Vec::new();
        let first = self.0.partition_point(|span| span.1 <= after);
        for span in self.0[first..].iter().take_while(|span| span.0 < through) {
            runs.extend((after < span.0).then_some((after, span.0)));
            after = span.1;
        }
        runs.extend((after < through).then_some((after, through)));
        runs
    }

    pub fn count_unread(&self, after: u64, through: u64) -> u64 {
        self.unread(after, through).iter().map(|(after, through)| through - after).sum()
    }

    /// What was read already keeps its time. The ranges must not overlap.
    pub fn mark(&mut self, ranges: &[(u64, u64)], at: Millis) {
        let unread = ranges.iter().flat_map(|&(after, through)| self.unread(after, through));
        let new: Vec<Span> = unread.map(|(after, through)| Span(after, through, at)).collect();
        self.0.extend(new);
        self.0.sort_by_key(|span| span.0);
        let mut excess = self.0.len().saturating_sub(EXACT_SPANS);
        self.0.dedup_by(|later, earlier| {
            let join = earlier.1 == later.0 && (earlier.2 == later.2 || excess > 0);
            if join {
                *earlier = Span(earlier.0, later.1, earlier.2.max(later.2));
                excess = excess.saturating_sub(1);
            }
            join
        });
    }

    pub fn unmark(&mut self, after: u64, through: u64) {
        let first = self.0.partition_point(|span| span.1 <= after);
        let end = self.0.partition_point(|span| span.0 < through).max(first);
        let parts = |&Span(from, to, at): &Span| [Span(from, after, at), Span(through, to, at)];
        let kept: Vec<Span> =
            self.0[first..end].iter().flat_map(parts).filter(|span| span.0 < span.1).collect();
        self.0.splice(first..end, kept);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Default::default() })]

        #[test]
        fn spans_agree_with_a_time_for_each_seq(steps in prop::collection::vec((any::<bool>(), 0..40_u64, 1..12_u64), 0..30)) {
            let (mut spans, mut model) = (Spans::default(), BTreeMap::new());
            for (at, (read, after, length)) in (0..).zip(steps) {
                let seqs = after + 1..=after + length;
                if read {
                    spans.mark(&[(after, after + length)], at);
                    seqs.for_each(|seq| _ = model.entry(seq).or_insert(at));
                } else {
                    spans.unmark(after, after + length);
                    model.retain(|seq, _| !seqs.contains(seq));
                }
                for seq in 1..55 {
                    prop_assert_eq!(spans.read_at(seq), model.get(&seq).copied());
                }
                prop_assert_eq!(spans.count_unread(5, 45), 40 - model.range(6..=45).count() as u64);
            }
        }
    }

    #[test]
    fn reading_one_by_one_does_not_grow_without_bound_and_keeps_recent_times() {
        let mut spans = Spans::default();
        (1..=1500).for_each(|seq| spans.mark(&[(seq - 1, seq)], seq as Millis));
        assert_eq!(
            (spans.0.len(), spans.count_unread(0, 1500), spans.read_at(700)),
            (EXACT_SPANS, 0, Some(700))
        );
    }
}
