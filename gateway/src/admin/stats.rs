//! One view of the gateway's health, for the admin API and for Prometheus alike.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use crate::{gateway::Gateway, ingest::stream::StreamLag, nodes::NodeInfo, telemetry::metrics};

const STREAM_LAG_ALERT: u64 = 10_000;

/// Totals and connections are this node's own, since it started.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Stats {
    version: &'static str,
    node: String,
    uptime_seconds: f64,
    store: StoreHealth,
    redis: Option<RedisHealth>,
    nodes: Vec<NodeInfo>,
    connections: usize,
    subscriptions: u64,
    unacked: u64,
    memory_bytes: usize,
    totals: Totals,
    /// The share of accepted events that were duplicates, from 0 to 1.
    duplicate_rate: f64,
    retained_ids: u64,
    dead_letters: u64,
    outbox: OutboxHealth,
    streams: Vec<StreamLag>,
    alerts: Vec<Alert>,
    /// The flags in force, without secrets or URLs.
    settings: BTreeMap<String, String>,
}

#[derive(Serialize, ToSchema)]
struct StoreHealth {
    kind: &'static str,
    up: bool,
}

#[derive(Serialize, ToSchema)]
struct RedisHealth {
    up: bool,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct OutboxHealth {
    unprocessed: u64,
    oldest_age_seconds: f64,
}

#[derive(Serialize, ToSchema)]
struct Totals {
    published: u64,
    duplicates: u64,
    sent: u64,
    acked: u64,
    gaps: u64,
    resets: u64,
    requests: u64,
    errors: u64,
}

#[derive(Serialize, ToSchema)]
struct Alert {
    name: &'static str,
    message: String,
}

impl Stats {
    pub async fn of(gateway: &Gateway) -> Self {
        let sample = gateway.sampler.sample().await;
        let (subscriptions, unacked) = gateway.delivery.peers.totals();
        let totals = Totals {
            published: metrics::PUBLISHED.get(),
            duplicates: metrics::DUPLICATES.get(),
            sent: metrics::SENT.get(),
            acked: metrics::ACKED.get(),
            gaps: metrics::GAPS.get(),
            resets: metrics::RESETS.get(),
            requests: metrics::REQUESTS.get(),
            errors: metrics::ERRORS.get(),
        };
        let mut stats = Self {
            version: env!("CARGO_PKG_VERSION"),
            node: gateway.nodes.name.clone(),
            uptime_seconds: gateway.started.elapsed().as_secs_f64(),
            store: StoreHealth {
                kind: gateway.store.postgres().map_or("sqlite", |_| "postgres"),
                up: sample.store_up,
            },
            redis: sample.redis_up.map(|up| RedisHealth { up }),
            nodes: gateway.nodes.roster(),
            connections: gateway.delivery.peers.count(),
            subscriptions,
            unacked,
            memory_bytes: memory_stats::memory_stats().map_or(0, |memory| memory.physical_mem),
            duplicate_rate: totals.duplicates as f64 / (totals.published + totals.duplicates).max(1) as f64,
            totals,
            retained_ids: sample.retained_ids,
            dead_letters: sample.dead_letters,
            outbox: OutboxHealth {
                unprocessed: sample.outboxes.iter().map(|outbox| outbox.rows).sum(),
                oldest_age_seconds: sample
                    .outboxes
                    .iter()
                    .map(|outbox| outbox.oldest_age_seconds)
                    .fold(0.0, f64::max),
            },
            streams: sample.streams,
            alerts: Vec::new(),
            settings: gateway.shown_settings.clone(),
        };
        stats.alerts = stats.alerts(gateway.settings.telemetry.outbox_alert_age.as_secs_f64());
        stats
    }

    fn stream_lag(&self) -> u64 {
        self.streams.iter().map(|stream| stream.lag).sum()
    }

    fn alerts(&self, outbox_age: f64) -> Vec<Alert> {
        let OutboxHealth { unprocessed, oldest_age_seconds } = self.outbox;
        let stalled = format!(
            "The outbox holds {unprocessed} rows, and the oldest has waited {oldest_age_seconds:.0} s."
        );
        let candidates = [
            (!self.store.up, "store_down", "The database does not answer, so publishes are refused.".into()),
            (
                self.redis.as_ref().is_some_and(|redis| !redis.up),
                "redis_down",
                "Redis does not answer, so streams wait.".into(),
            ),
            (oldest_age_seconds > outbox_age, "outbox_stalled", stalled),
            (
                self.stream_lag() > STREAM_LAG_ALERT,
                "stream_lag",
                format!("Stream entries waiting: {}.", self.stream_lag()),
            ),
            (
                self.dead_letters > 0,
                "dead_letters",
                format!("Dead letters to retry or delete: {}.", self.dead_letters),
            ),
        ];
        candidates
            .into_iter()
            .filter(|(raised, ..)| *raised)
            .map(|(_, name, message)| Alert { name, message })
            .collect()
    }

    pub fn gauges(&self) -> impl Iterator<Item = (&'static str, &'static str, f64)> {
        let redis = self
            .redis
            .as_ref()
            .map(|redis| ("seqgate_redis_up", "1 while Redis answers.", f64::from(redis.up)));
        [
            ("seqgate_outbox_unprocessed", "Rows waiting in the outboxes.", self.outbox.unprocessed as f64),
            (
                "seqgate_outbox_oldest_age_seconds",
                "Age of the oldest outbox row.",
                self.outbox.oldest_age_seconds,
            ),
            ("seqgate_stream_lag", "Stream entries that are not yet in the log.", self.stream_lag() as f64),
            ("seqgate_dead_letters", "Dead letters kept.", self.dead_letters as f64),
            (
                "seqgate_connections",
                "Sockets, SSE streams and waiting polls on this node.",
                self.connections as f64,
            ),
            ("seqgate_subscriptions", "Open subscriptions on this node.", self.subscriptions as f64),
            (
                "seqgate_unacked_events",
                "Events sent to connected clients and not acked.",
                self.unacked as f64,
            ),
            ("seqgate_memory_bytes", "Resident memory of this node.", self.memory_bytes as f64),
            ("seqgate_store_up", "1 while the database answers.", f64::from(self.store.up)),
        ]
        .into_iter()
        .chain(redis)
    }
}
