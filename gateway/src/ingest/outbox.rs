//! Relays an outbox table into the log.
//!
//! Every node polls, and none holds a lock while it thinks, so a node that dies or hangs needs no
//! takeover. Each commit is the oldest rows that its node could see, which keeps their order whoever
//! wins. The loser of a race stands back for a while, so a backlog is read by one node.

use std::{sync::Arc, time::Duration};

use tokio_util::sync::CancellationToken;

use super::{
    Committer,
    letters::{Arrival, commit_each, kept_bytes},
};
use crate::{
    input::Rules,
    store::{
        Result,
        postgres::{Outbox, OutboxRow},
    },
    telemetry::Outage,
};

const BATCH: usize = 1000;
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(40);
const STAND_BACK: Duration = Duration::from_millis(500);

enum Round {
    Empty,
    Relayed,
    Lost,
}

pub struct Relay {
    pub outbox: Arc<Outbox>,
    pub committer: Arc<Committer>,
    pub rules: Rules,
}

impl Relay {
    pub async fn run(self, stop: CancellationToken) {
        let mut outage = Outage::of(format!("relaying {}", self.outbox.source));
        let mut pause = SHORTEST_PAUSE;
        while !stop.is_cancelled() {
            pause = match outage.watch(self.drain(&stop).await) {
                Ok(Round::Relayed) => SHORTEST_PAUSE,
                Ok(Round::Empty) => (pause * 2).min(LONGEST_PAUSE),
                Ok(Round::Lost) | Err(_) => STAND_BACK,
            };
            stop.run_until_cancelled(tokio::time::sleep(pause)).await;
        }
    }

    /// While there is a backlog, the next batch is read as this one is committed.
    async fn drain(&self, stop: &CancellationToken) -> Result<Round> {
        if self.outbox.is_empty().await? {
            return Ok(Round::Empty);
        }
        let kept = kept_bytes(&self.rules);
        let mut rows = self.outbox.oldest(BATCH, kept, &[]).await?;
        while !rows.is_empty() && !stop.is_cancelled() {
            let positions: Vec<i64> = rows.iter().map(|row| row.position).collect();
            let full = rows.len() == BATCH;
            let next = async {
                if full { self.outbox.oldest(BATCH, kept, &positions).await } else { Ok(Vec::new()) }
            };
            let (next, won) = tokio::join!(next, self.relay(rows, &positions));
            if !won? {
                return Ok(Round::Lost);
            }
            rows = next?;
        }
        Ok(Round::Relayed)
    }

    async fn relay(&self, rows: Vec<OutboxRow>, positions: &[i64]) -> Result<bool> {
        let arrivals: Vec<Arrival> = rows.into_iter().map(arrival).collect();
        let Outbox { source, beside_log, .. } = &*self.outbox;
        if *beside_log {
            return commit_each(&self.committer, source, &arrivals, positions, &self.rules).await;
        }
        // In another database, a row that outlives its commit comes again, as a duplicate.
        commit_each(&self.committer, source, &arrivals, &[], &self.rules).await?;
        Ok(self.outbox.delete(positions).await? == positions.len())
    }
}

/// The time is in the key because positions start again if the table is made anew.
fn arrival(row: OutboxRow) -> Arrival {
    Arrival { key: format!("{}-{}", row.position, row.created_at), fields: row.fields }
}
