//! What idle connections cost in memory, and in database statements.

use std::time::{Duration, Instant};

use anyhow::Result;
use sqlx::PgConnection;
use tokio::time::sleep;

use super::singly;
use crate::bench::Args;
use crate::bench::load::{Plan, Until};
use crate::bench::report::{Figures, Metric};
use crate::bench::systems::{System, SystemName};

const LARGE_EVENT: u32 = 64 * 1024;

pub async fn memory(system: &mut System, args: &Args, figures: &mut Figures) -> Result<()> {
    let connections = args.sizes.connections;
    let kib_each =
        |before: u64, after: u64| after.saturating_sub(before) as f64 / 1024.0 / f64::from(connections);
    let mut database = None;
    if system.name == SystemName::Postgres {
        let database = database.insert(system.database().await?);
        sqlx::query("create extension pg_stat_statements").execute(&mut *database).await?;
        figures
            .insert(Metric::StatementsWithNoClients, statements_per_second(database, args.duration).await?);
    }
    // A server may still be setting itself up after its port has opened.
    sleep(args.duration / 8).await;

    let (server, stores) = system.usage();
    let mut crowd = system.load.users(connections).await?;
    sleep(args.duration / 2).await;
    crowd.ensure_connected()?;
    let (server_idle, stores_idle) = system.usage();
    let idle = kib_each(server.memory_bytes, server_idle.memory_bytes);
    figures.insert(Metric::IdleKib, idle);
    if stores.memory_bytes > 0 {
        figures.insert(Metric::IdleStoresKib, kib_each(stores.memory_bytes, stores_idle.memory_bytes));
    }
    if let Some(database) = &mut database {
        figures.insert(Metric::StatementsWhenIdle, statements_per_second(database, args.duration).await?);
    }

    // Peers that keep history in memory are meant to grow, so only seqgate gets the burst.
    if system.name.is_seqgate() {
        let burst = singly(args, connections.div_ceil(10), Until::EachChannelHas(1));
        system.load.publish(&Plan { payload: LARGE_EVENT, ..burst }).await?;
        crowd.whole().await?;
        let ended = Instant::now();
        loop {
            let now = kib_each(server.memory_bytes, system.server.process().usage().memory_bytes);
            if now <= idle * 1.1 || ended.elapsed() >= args.sizes.shrink_wait {
                figures.insert(Metric::AfterBurstKib, now);
                break;
            }
            sleep(Duration::from_millis(250)).await;
        }
    }
    crowd.ensure_connected()
}

async fn statements_per_second(database: &mut PgConnection, window: Duration) -> Result<f64> {
    const CALLS: &str = "select coalesce(sum(calls), 0)::float8 from pg_stat_statements \
                         where query not like '%pg_stat_statements%'";
    let before: f64 = sqlx::query_scalar(CALLS).fetch_one(&mut *database).await?;
    let started = Instant::now();
    sleep(window).await;
    let after: f64 = sqlx::query_scalar(CALLS).fetch_one(database).await?;
    Ok((after - before) / started.elapsed().as_secs_f64())
}
