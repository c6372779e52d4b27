//! Claims the deadlines that are due, and sends their webhooks.

use std::{sync::Arc, time::Duration};

use base64::prelude::*;
use sha2::{Digest, Sha256};
use tokio::{sync::Semaphore, time::sleep};
use tokio_util::sync::CancellationToken;

use super::{Settler, Webhook, webhook};
use crate::{
    clock,
    store::{Due, NewLetter, Outcome, Result, SeqRange, Store, pack},
    telemetry::Outage,
};

const WEBHOOKS_AT_ONCE: usize = 256;
const PAUSE: Duration = Duration::from_millis(200);
/// If a node dies with a webhook in flight, another sends it after this long.
const LEASE: Duration = webhook::TIMEOUT.saturating_add(Duration::from_secs(3));

pub struct Escalator {
    store: Store,
    webhook: Arc<Webhook>,
    retries: Vec<Duration>,
    finisher: Settler,
}

impl Escalator {
    pub fn new(store: Store, webhook: Arc<Webhook>, retries: Vec<Duration>) -> Arc<Self> {
        Arc::new(Self {
            finisher: Settler::start(store.clone(), Outcome::Escalated),
            store,
            webhook,
            retries,
        })
    }

    pub async fn run(self: Arc<Self>, stop: CancellationToken) {
        let mut outage = Outage::of("claiming deadlines");
        let places = Arc::new(Semaphore::new(WEBHOOKS_AT_ONCE));
        // Waiting for several free places keeps the claims of a backlog large.
        while stop.run_until_cancelled(places.acquire_many(WEBHOOKS_AT_ONCE as u32 / 8)).await.is_some() {
            let room = places.available_permits();
            let due = outage
                .watch(self.store.claim_deadlines(clock::span(LEASE), room as u64).await)
                .unwrap_or_default();
            let backlog = due.len() == room;
            for due in due {
                let (escalator, place) = (self.clone(), places.clone().acquire_owned().await);
                tokio::spawn(async move {
                    // If the store fails here, the lease runs out and the webhook is sent again.
                    let _ = escalator.attempt(&due).await;
                    drop(place);
                });
            }
            if !backlog {
                stop.run_until_cancelled(sleep(PAUSE)).await;
            }
        }
        let _ = places.acquire_many(WEBHOOKS_AT_ONCE as u32).await;
        self.finisher.flush().await;
    }

    async fn attempt(&self, due: &Due) -> Result<()> {
        let (channel, seq) = (&due.channel, due.entry.seq);
        let digest = Sha256::digest(format!("{channel}\0{seq}\0{}", due.entry.mark));
        let id = format!("msg_{}", BASE64_URL_SAFE_NO_PAD.encode(&digest[..18]));
        let start =
            format!(r#"{{"type":"event.unacked","timestamp":"{}","data":"#, clock::iso(due.expired_at));
        let body = [start.as_bytes(), &due.entry.text, b"}"].concat();
        if let Err(error) = self.webhook.send(&id, &body).await {
            tracing::warn!(webhook_id = id, attempt = due.attempts, "{error}");
            if let Some(pause) = self.retries.get(due.attempts as usize - 1) {
                // The jitter keeps a burst of failures from returning as a burst.
                let pause = clock::span(pause.mul_f64(rand::random_range(1.0..1.1)));
                return self.store.postpone_deadline(channel, seq, clock::now() + pause).await;
            }
            let original = pack(
                &vec![
                    ("webhook-id".into(), id.clone().into()),
                    ("channel".into(), channel.as_bytes().into()),
                    ("body".into(), body),
                ],
                usize::MAX,
            );
            let reason = format!("{error} (attempt {})", due.attempts);
            self.store
                .add_dead_letter(NewLetter { source: "webhook".into(), key: id, reason, original })
                .await?;
        }
        self.finisher.settle(SeqRange { channel: channel.clone(), after: seq - 1, through: seq });
        Ok(())
    }
}
