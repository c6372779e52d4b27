//! The outbox: how fast a backlog drains, against plain SQL, and how soon one row reaches its client.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sqlx::PgConnection;
use tokio::time::sleep;

use super::percentile_ms;
use crate::bench::Args;
use crate::bench::load::{Channel, Event, clock};
use crate::bench::report::{Figures, Metric};
use crate::bench::systems::System;

pub async fn backlog(system: &mut System, args: &Args, figures: &mut Figures) -> Result<()> {
    figures.insert(Metric::OutboxDrain, drain_by_gateway(system, args).await?);
    system.server.process().kill();

    // A cluster of its own, whose gateway has only made the schema.
    let mut fresh = System::start(system.name, args, &[]).await?;
    fresh.server.process().terminate().await?;
    figures.insert(Metric::OutboxPlainSql, drain_by_sql(&mut fresh.database().await?, args).await?);
    Ok(())
}

async fn drain_by_gateway(system: &System, args: &Args) -> Result<f64> {
    const HEADS: &str = "select coalesce(sum(head), 0)::bigint from seqgate.channels";
    let database = &mut system.database().await?;
    let started = fill(database, args).await?;
    while sqlx::query_scalar::<_, i64>(HEADS).fetch_one(&mut *database).await? < args.sizes.backlog.into() {
        ensure!(
            started.elapsed() < system.load.patience,
            "the outbox did not drain in {:?}",
            system.load.patience
        );
        sleep(Duration::from_millis(25)).await;
    }
    finish(database, args, started).await
}

async fn drain_by_sql(database: &mut PgConnection, args: &Args) -> Result<f64> {
    // The plan is made on empty tables, and must still suit full ones.
    let settings = "set enable_seqscan = off; set enable_bitmapscan = off; set jit = off";
    sqlx::raw_sql(settings).execute(&mut *database).await?;
    let started = fill(database, args).await?;
    while sqlx::query(include_str!("outbox_move.sql")).execute(&mut *database).await?.rows_affected() > 0 {}
    finish(database, args, started).await
}

/// Commits the whole backlog at once, and returns when that was.
async fn fill(database: &mut PgConnection, Args { sizes, .. }: &Args) -> Result<Instant> {
    let payload = Event { channel: Channel::SHARED, number: 0, sent: clock() }.payload(sizes.payload);
    let insert = "insert into seqgate.outbox (channel, type, payload, id)
        select 'user:' || (n % $2 + 1), 'bench', $3,
            case when $4 then md5(n::text) else 'evt_' || lpad(n::text, 14, '0') end
        from generate_series(0, $1 - 1) n";
    let query = sqlx::query(insert).bind(i64::from(sizes.backlog)).bind(i64::from(sizes.users));
    query.bind(payload).bind(sizes.random_ids).execute(database).await?;
    Ok(Instant::now())
}

/// Returns the events moved a second, having checked that they all were.
async fn finish(database: &mut PgConnection, args: &Args, started: Instant) -> Result<f64> {
    let (taken, backlog) = (started.elapsed(), args.sizes.backlog);
    let counts = "select (select count(*) from seqgate.events), (select count(*) from seqgate.outbox)";
    let (stored, left): (i64, i64) = sqlx::query_as(counts).fetch_one(database).await?;
    ensure!(
        (stored, left) == (backlog.into(), 0),
        "of {backlog} rows, {stored} were stored and {left} are left"
    );
    Ok(f64::from(backlog) / taken.as_secs_f64())
}

pub async fn latency(system: &mut System, args: &Args, figures: &mut Figures) -> Result<()> {
    let mut crowd = system.load.users(1).await?;
    let mut database = system.database().await?;
    crowd.record_latencies();
    let end = clock() + args.duration * 2;
    while clock() < end {
        // Long enough for the relay to back off, and uneven so as not to keep step with it.
        sleep(Duration::from_millis(rand::random_range(100..150))).await;
        let event = system.load.ledger.next(Channel(1), clock());
        let id = system.gateway()?.1.id(&event);
        let query = sqlx::query("select seqgate.publish($1, 'bench', $2::text, $3::text)");
        let payload = event.payload(args.sizes.payload);
        query.bind(event.channel.to_string()).bind(payload).bind(id).execute(&mut database).await?;
        crowd.whole().await?;
    }
    let mut latencies = crowd.take_latencies();
    figures.insert(Metric::OutboxP50, percentile_ms(&mut latencies, 50)?);
    figures.insert(Metric::OutboxP99, percentile_ms(&mut latencies, 99)?);
    Ok(())
}
