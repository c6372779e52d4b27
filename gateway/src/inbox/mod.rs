//! What each user has read, and the listings that depend on it. Read is a person's act, and apart
//! from an ack, which is a device's.

mod listing;
mod spans;

use std::sync::Arc;

pub use listing::Filter;
use seqgate_protocol::Channel;
use serde::Serialize;
use serde_json::json;
pub use spans::Spans;

use crate::{
    clock,
    delivery::Delivery,
    nodes::{Nodes, Notice},
    store::{Outcome, ReadState, Result, SeqRange, StoreError},
};

#[derive(Serialize, utoipa::ToSchema)]
pub struct Count {
    /// Retained events up to `head` that the user has not read.
    unread: u64,
    head: u64,
    /// Rises with each change to what the user has read.
    version: u64,
}

pub enum Change {
    Read(Vec<u64>),
    ReadUpTo(u64),
    Unread(Vec<u64>),
}

impl Change {
    /// Only retained events can be marked, so that a later one never arrives already read.
    fn ranges(&self, floor: u64, head: u64) -> Vec<(u64, u64)> {
        let mut ranges: Vec<(u64, u64)> = match self {
            Self::ReadUpTo(seq) => vec![(floor, head.min(*seq))],
            Self::Read(seqs) | Self::Unread(seqs) => {
                seqs.iter().map(|seq| (seq.saturating_sub(1), *seq)).collect()
            }
        };
        ranges.retain(|&(after, through)| floor <= after && after < through && through <= head);
        ranges.sort_unstable();
        ranges.dedup();
        ranges
    }
}

pub struct Inbox {
    pub delivery: Arc<Delivery>,
    pub nodes: Arc<Nodes>,
}

impl Inbox {
    pub async fn spans(&self, channel: &Channel, user: &str) -> Result<(u64, Spans)> {
        let ReadState { version, spans } = self.delivery.store.read_state(channel, user).await?;
        Ok((
            version,
            if version == 0 {
                Spans::default()
            } else {
                serde_json::from_str(&spans).map_err(StoreError::new)?
            },
        ))
    }

    pub async fn count(&self, channel: &Channel, user: &str) -> Result<Count> {
        let (ends, (version, spans)) =
            tokio::try_join!(self.delivery.ends(channel), self.spans(channel, user))?;
        Ok(Count { unread: spans.count_unread(ends.floor.seq, ends.head.seq), head: ends.head.seq, version })
    }

    /// `settles` says whether this user's reading ends deadlines on the channel.
    pub async fn apply(
        &self,
        channel: &Channel,
        user: &str,
        change: &Change,
        settles: bool,
    ) -> Result<Count> {
        let (store, ends, now) = (&self.delivery.store, self.delivery.ends(channel).await?, clock::now());
        let (floor, head) = (ends.floor.seq, ends.head.seq);
        let (ranges, read) = (change.ranges(floor, head), !matches!(change, Change::Unread(_)));
        // First, so that a failure leaves the event unread for a retry to find, and never read yet due.
        if read && settles && !ranges.is_empty() {
            let range = |&(after, through)| SeqRange { channel: channel.clone(), after, through };
            store
                .log()
                .finish_deadlines(&ranges.iter().map(range).collect::<Vec<_>>(), Outcome::Acked)
                .await?;
        }
        // A round is lost only when another of the user's devices has won it.
        let count = loop {
            let (version, before) = self.spans(channel, user).await?;
            let mut spans = before.clone();
            if read {
                spans.mark(&ranges, now);
            } else {
                ranges.iter().for_each(|&(after, through)| spans.unmark(after, through));
            }
            let count = Count { unread: spans.count_unread(floor, head), head, version };
            if spans == before {
                return Ok(count);
            }
            spans.unmark(0, floor);
            let state = ReadState { version: version + 1, spans: json!(spans).to_string() };
            if store.replace_read_state(channel, user, &state).await? {
                break Count { version: state.version, ..count };
            }
        };
        let mut frame = json!({
            "type": "$read", "channel": channel, "read": read, "readAt": read.then(|| clock::iso(now).to_string()),
            "unread": count.unread, "head": head, "version": count.version,
        });
        match change {
            Change::ReadUpTo(seq) => frame["upTo"] = json!(head.min(*seq)),
            _ => frame["seqs"] = ranges.iter().map(|range| range.1).collect(),
        }
        // The change is stored. A device that misses this is right again at its next fetch.
        let _ = self
            .nodes
            .broadcast(Notice::Read {
                user: user.into(),
                channel: channel.clone(),
                frame: frame.to_string().into(),
            })
            .await;
        Ok(count)
    }
}
