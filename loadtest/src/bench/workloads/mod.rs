//! What is measured. Each workload gets a fresh system and records its figures as it goes.

mod idle;
mod ingest;
mod large_store;
mod live;
mod outbox;
mod storm;

use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::Args;
use super::load::{Plan, Until};
use super::report::Figures;
use super::systems::{System, SystemName};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Workload {
    /// Memory for each idle connection; for seqgate, also after a burst of large events
    Idle,
    /// Events delivered a second, one event a request
    Throughput,
    /// The same with clients that never ack (seqgate)
    NoAcks,
    /// Publish to receipt at a steady rate
    Latency,
    /// CPU for each delivery of one channel to many clients
    Fanout,
    /// Every client returns at once, behind; for seqgate, also after a restart
    Return,
    /// Draining an outbox backlog, and the same work in plain SQL (seqgate on Postgres)
    Outbox,
    /// Commit to receipt through an idle outbox (seqgate on Postgres)
    OutboxLatency,
    /// The round trip of a repeated event (seqgate)
    Duplicate,
    /// Batched ingest, and bytes stored for each event (seqgate)
    Batch,
    /// Publishing and replay on a large store against an empty one (seqgate; takes minutes)
    LargeStore,
}

impl Workload {
    pub fn runs_on(self, system: SystemName) -> bool {
        match self {
            Self::Idle | Self::Throughput | Self::Latency | Self::Fanout | Self::Return => true,
            Self::NoAcks | Self::Duplicate | Self::Batch | Self::LargeStore => system.is_seqgate(),
            Self::Outbox | Self::OutboxLatency => system == SystemName::Postgres,
        }
    }

    pub fn postgres_settings(self) -> &'static [&'static str] {
        match self {
            Self::Idle => &["shared_preload_libraries=pg_stat_statements"],
            _ => &[],
        }
    }

    pub async fn run(self, system: &mut System, args: &Args, figures: &mut Figures) -> Result<()> {
        match self {
            Self::Idle => idle::memory(system, args, figures).await,
            Self::Throughput => live::throughput(system, args, figures).await,
            Self::NoAcks => live::throughput_without_acks(system, args, figures).await,
            Self::Latency => live::latency(system, args, figures).await,
            Self::Fanout => live::fanout(system, args, figures).await,
            Self::Return => storm::measure(system, args, figures).await,
            Self::Outbox => outbox::backlog(system, args, figures).await,
            Self::OutboxLatency => outbox::latency(system, args, figures).await,
            Self::Duplicate => ingest::duplicates(system, args, figures).await,
            Self::Batch => ingest::batches(system, args, figures).await,
            Self::LargeStore => large_store::measure(system, args, figures).await,
        }
    }
}

/// The highest user number in any workload.
pub fn most_users(Args { sizes, .. }: &Args) -> u32 {
    let users = sizes.users.saturating_mul(large_store::MORE_CHANNELS);
    users.max(sizes.connections).max(sizes.returning).max(live::LATENCY_USERS)
}

/// One event a request, round the channels of users 1 to `users`, as fast as they are confirmed.
fn singly(args: &Args, users: u32, until: Until) -> Plan {
    let (publishers, payload) = (args.sizes.publishers, args.sizes.payload);
    Plan { channels: 1..=users, publishers, batch: 1, payload, rate: None, until }
}

fn in_batches(args: &Args, users: u32, until: Until) -> Plan {
    Plan { publishers: args.sizes.batch_publishers, batch: args.sizes.batch, ..singly(args, users, until) }
}

fn warm_up(args: &Args) -> Until {
    Until::Elapsed(args.duration / 4)
}

/// By nearest rank.
fn percentile_ms(samples: &mut [Duration], percent: usize) -> Result<f64> {
    samples.sort_unstable();
    let rank = (samples.len() * percent).div_ceil(100).max(1);
    Ok(samples.get(rank - 1).context("the duration is too short for one sample")?.as_secs_f64() * 1e3)
}
