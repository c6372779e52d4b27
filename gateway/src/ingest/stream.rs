//! Consumes a Redis stream through a consumer group, and acks an entry only after its commit.
//!
//! A batch is always the group's oldest pending entries, whoever read them, so nothing overtakes an
//! entry that a dead or paused node took. The lease only keeps nodes from doing the same work.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock},
    time::Duration,
};

use redis::{RedisResult, Script, Value, cmd, from_redis_value};
use tokio_util::sync::CancellationToken;

use super::{
    Committer,
    letters::{Arrival, commit_each},
};
use crate::{
    input::Rules,
    store::{
        Fields,
        redis::{Link, Redis},
    },
    telemetry::Outage,
};

const GROUP: &str = "seqgate";
/// All nodes share one name, so that dead consumers do not pile up in the group.
const CONSUMER: &str = "gateway";
const LEASE_MILLIS: u64 = 2500;
const BLOCK_MILLIS: u64 = 500;

static LEASE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/lease.lua")));
static TAKE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/take.lua")));
static TRIM: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/trim.lua")));

pub struct Consumer {
    stream: String,
    source: String,
    lease_holder: u64,
    link: Link,
    committer: Arc<Committer>,
    rules: Rules,
}

impl Consumer {
    pub fn new(stream: &str, redis: &Redis, committer: Arc<Committer>, rules: Rules) -> Self {
        let source = format!("stream:{stream}");
        Self {
            stream: stream.into(),
            source,
            lease_holder: rand::random(),
            link: redis.link(),
            committer,
            rules,
        }
    }

    pub async fn run(self, stop: CancellationToken) {
        let mut outage = Outage::of(format!("reading {}", self.source));
        // Stopping midway is no worse than a crash: what was not acked comes again.
        stop.run_until_cancelled(async {
            loop {
                if !outage.watch(self.step().await).unwrap_or(false) {
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
            }
        })
        .await;
        let _ = tokio::time::timeout(Duration::from_millis(200), self.hold_lease(1)).await;
    }

    /// Returns whether this node is the reader.
    async fn step(&self) -> anyhow::Result<bool> {
        if !self.hold_lease(LEASE_MILLIS).await? {
            return Ok(false);
        }
        let arrivals = match self.next_batch().await {
            Err(error) if error.code() == Some("NOGROUP") => {
                return Ok(self.create_group().await.map(|()| true)?);
            }
            batch => batch?,
        };
        let ids: Vec<String> = arrivals.iter().map(|arrival| arrival.key.clone()).collect();
        if !ids.is_empty() {
            commit_each(&self.committer, &self.source, &arrivals, &[], &self.rules).await?;
            self.link.query::<()>(cmd("XACK").arg(&self.stream).arg(GROUP).arg(ids)).await?;
        }
        self.link.invoke::<()>(&TRIM.key(&self.stream)).await?;
        Ok(true)
    }

    async fn hold_lease(&self, millis: u64) -> RedisResult<bool> {
        self.link
            .invoke(LEASE.key(format!("seqgate:reader:{}", self.stream)).arg(self.lease_holder).arg(millis))
            .await
    }

    /// When there is nothing, it waits for an entry, which the next batch then finds pending.
    async fn next_batch(&self) -> RedisResult<Vec<Arrival>> {
        let entries: Vec<Value> = self.link.invoke(TAKE.key(&self.stream).arg((GROUP, CONSUMER))).await?;
        if entries.is_empty() {
            let wait =
                ("GROUP", GROUP, CONSUMER, "COUNT", 1, "BLOCK", BLOCK_MILLIS, "STREAMS", &self.stream, ">");
            self.link.query::<()>(cmd("XREADGROUP").arg(wait)).await?;
        }
        let arrival =
            |entry| from_redis_value::<(String, Fields)>(entry).map(|(key, fields)| Arrival { key, fields });
        Ok(entries.into_iter().map(arrival).collect::<Result<_, _>>()?)
    }

    /// From 0, so that entries added before the group, or since Redis came back empty, are read.
    async fn create_group(&self) -> RedisResult<()> {
        match self.link.query(cmd("XGROUP").arg(("CREATE", &self.stream, GROUP, 0, "MKSTREAM"))).await {
            Err(error) if error.code() == Some("BUSYGROUP") => Ok(()),
            outcome => outcome,
        }
    }
}

/// Entries that are not yet in the log, and how many of those have been read.
#[derive(Clone, Default, serde::Serialize, utoipa::ToSchema)]
pub struct StreamLag {
    pub name: String,
    pub lag: u64,
    pub pending: u64,
}

pub async fn lag(link: &Link, stream: &str) -> RedisResult<StreamLag> {
    let length: u64 = link.query(cmd("XLEN").arg(stream)).await?;
    let mut lag = StreamLag { name: stream.into(), lag: length, pending: 0 };
    if length > 0 {
        let groups: Vec<HashMap<String, Value>> = link.query(cmd("XINFO").arg("GROUPS").arg(stream)).await?;
        let ours = groups.iter().find(|group| group.get("name") == Some(&Value::BulkString(GROUP.into())));
        let number = |field| ours.and_then(|group| from_redis_value::<u64>(group.get(field)?.clone()).ok());
        lag.pending = number("pending").unwrap_or(0);
        // Redis gives no lag after entries have been deleted from the middle; the length bounds it.
        lag.lag = number("lag").map_or(length, |unread| unread + lag.pending);
    }
    Ok(lag)
}
