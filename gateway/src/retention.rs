//! Keeps everything that grows within its bound, in batches small enough not to stall a commit.

use std::time::{Duration, Instant};

use crate::{
    clock::{self, Millis},
    settings::Settings,
    store::{Result, Store},
    telemetry::Outage,
};

const BATCH: u64 = 1000;
/// How long a deadline waits for a node that has a webhook.
const ABANDONED_AFTER: Millis = 24 * 3_600_000;

pub struct Retention {
    store: Store,
    events: Millis,
    ids: Millis,
    dead_letters: u64,
}

impl Retention {
    pub fn new(store: Store, settings: &Settings) -> Self {
        let (events, ids) =
            (clock::span(settings.retention), clock::span(settings.retention.max(settings.dedupe_window)));
        Self { store, events, ids, dead_letters: settings.limits.max_dead_letters as u64 }
    }

    pub async fn run(self) {
        let mut outage = Outage::of("retention");
        loop {
            let began = Instant::now();
            let busy = outage.watch(self.step().await).is_ok_and(|removed| removed > 0);
            // With a backlog it takes half of the time, and leaves the rest to commits.
            tokio::time::sleep(if busy { began.elapsed() } else { Duration::from_secs(1) }).await;
        }
    }

    /// Returns how much is likely to be left: zero unless some batch was a large one.
    async fn step(&self) -> Result<u64> {
        let (store, now) = (&self.store, clock::now());
        let letters = store.trim_dead_letters(self.dead_letters, BATCH).await?;
        if letters > 0 {
            tracing::warn!(
                count = letters,
                "the oldest dead letters were deleted, to keep within --max-dead-letters"
            );
        }
        let mut batches = vec![
            store.log().expire(now - self.events, self.ids > self.events, BATCH).await?,
            store.forget_ids(now - self.ids, BATCH).await?,
            store.forget_deadlines(now - self.ids, now - ABANDONED_AFTER, BATCH).await?,
            letters,
        ];
        if let Some(postgres) = store.postgres() {
            batches.push(postgres.trim_feed(BATCH).await?);
        }
        // `expire` also stops at 100 channels, which may have had one event each.
        Ok(batches.into_iter().filter(|&removed| removed >= 100).sum())
    }
}
