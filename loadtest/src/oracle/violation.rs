//! The ways in which a guarantee can break, and a bounded record of those that did.

use std::collections::BTreeMap;

use serde::Serialize;

const EXAMPLES_OF_EACH: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Violation {
    /// A confirmed event is not in the log, or a stored one missed an entitled client.
    Lost,
    /// A client got a seq twice, or an event is stored under two seqs.
    Repeated,
    /// A client got a seq after a later one, or a stream entry overtook an earlier one.
    OutOfOrder,
    /// An event appeared on another channel, or at a client that may not read it.
    Leaked,
    /// An event was seen that was rolled back, never published or never stored.
    Phantom,
    /// Two witnesses saw different events, or different marks, under one seq.
    Disagreed,
    /// The type or the payload's text changed on the way.
    Altered,
    /// A channel's numbering skips a seq.
    Hole,
    /// A reset, a gap or a refusal for which the run gave no cause.
    Unexpected,
}

impl Violation {
    pub const ALL: [Self; 9] = [
        Self::Lost,
        Self::Repeated,
        Self::OutOfOrder,
        Self::Leaked,
        Self::Phantom,
        Self::Disagreed,
        Self::Altered,
        Self::Hole,
        Self::Unexpected,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Lost => "lost",
            Self::Repeated => "repeated",
            Self::OutOfOrder => "out of order",
            Self::Leaked => "leaked",
            Self::Phantom => "phantom",
            Self::Disagreed => "disagreed",
            Self::Altered => "altered",
            Self::Hole => "hole",
            Self::Unexpected => "unexpected",
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Example {
    pub kind: Violation,
    pub detail: String,
}

#[derive(Clone, Debug, Serialize)]
pub struct Findings {
    pub violations: BTreeMap<Violation, u64>,
    pub examples: Vec<Example>,
}

impl Default for Findings {
    fn default() -> Self {
        Self { violations: Violation::ALL.map(|kind| (kind, 0)).into(), examples: Vec::new() }
    }
}

impl Findings {
    pub fn is_clean(&self) -> bool {
        self.examples.is_empty()
    }

    pub(super) fn add(&mut self, kind: Violation, count: u64, detail: String) {
        *self.violations.entry(kind).or_default() += count;
        if self.examples.iter().filter(|example| example.kind == kind).count() < EXAMPLES_OF_EACH {
            self.examples.push(Example { kind, detail });
        }
    }
}
