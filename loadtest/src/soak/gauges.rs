//! Reads the sizes that must not grow for ever.

use anyhow::{Context, Result};
use redis::aio::MultiplexedConnection;
use sqlx::PgPool;

use crate::load::{Target, connect_postgres, connect_redis};
use crate::servers::{Cluster, Usage};
use crate::trend::Unit;

const TABLE_SIZES: &str = "
    select relname::text, pg_total_relation_size(oid) from pg_class
    where relnamespace = 'seqgate'::regnamespace and relkind = 'r' order by relname";

pub struct Gauges<'a> {
    target: &'a Target,
    cluster: Option<&'a Cluster>,
    postgres: Option<PgPool>,
    redis: Option<MultiplexedConnection>,
}

impl<'a> Gauges<'a> {
    pub async fn open(target: &'a Target, cluster: Option<&'a Cluster>) -> Result<Self> {
        let postgres =
            if target.database_url.is_some() { Some(connect_postgres(target).await?) } else { None };
        let redis = if target.redis_url.is_some() { Some(connect_redis(target).await?) } else { None };
        Ok(Self { target, cluster, postgres, redis })
    }

    pub async fn read(&mut self) -> Result<Vec<(String, Unit, f64)>> {
        let mut readings = Vec::new();
        let mut add = |name: &str, unit, value: u64| readings.push((name.to_owned(), unit, value as f64));
        match self.cluster {
            // Summed, because churn moves clients from node to node.
            Some(cluster) => {
                let usage: Usage = cluster.nodes.iter().map(|it| it.gateway.process.usage()).sum();
                add("gateway memory", Unit::Bytes, usage.memory_bytes);
                add("gateway descriptors", Unit::Count, usage.descriptors);
                if cluster.postgres.is_none() {
                    let files = std::fs::read_dir(&cluster.nodes[0].gateway.data_dir)?;
                    let bytes = files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum();
                    add("data directory", Unit::Bytes, bytes);
                }
            }
            None => add("gateway memory", Unit::Bytes, self.target.memory_bytes().await? as u64),
        }
        if let Some(postgres) = &self.postgres {
            let tables: Vec<(String, i64)> =
                sqlx::query_as(TABLE_SIZES).fetch_all(postgres).await.context("cannot read table sizes")?;
            for (table, bytes) in tables {
                add(&format!("table {}", table.escape_debug()), Unit::Bytes, bytes as u64);
            }
        }
        if let Some(redis) = &mut self.redis {
            let mut query = redis::pipe();
            query.cmd("INFO").arg("memory").cmd("DBSIZE");
            let (info, keys): (redis::InfoDict, u64) = query.query_async(redis).await?;
            add(
                "Redis memory",
                Unit::Bytes,
                info.get("used_memory").context("Redis reports no used_memory")?,
            );
            add("Redis keys", Unit::Count, keys);
        }
        Ok(readings)
    }
}
