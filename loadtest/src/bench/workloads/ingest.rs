//! Publishing with nobody listening: repeats, batches, and the room that events take.

use anyhow::{Result, ensure};
use memchr::memmem;

use super::{in_batches, percentile_ms, warm_up};
use crate::bench::Args;
use crate::bench::load::{Channel, Publisher, Until, clock};
use crate::bench::report::{Figures, Metric};
use crate::bench::systems::{System, SystemName};

pub async fn duplicates(system: &mut System, args: &Args, figures: &mut Figures) -> Result<()> {
    let payload = args.sizes.payload;
    let events: Vec<_> =
        (1..=args.sizes.users).map(|user| system.load.ledger.next(Channel(user), clock())).collect();
    let mut publisher = Publisher::connect(system.load.protocol.clone()).await?;
    let patience = system.load.patience;
    for batch in events.chunks(args.sizes.batch as usize) {
        tokio::time::timeout(patience, publisher.send(batch, payload)).await??;
    }

    let mut round_trips = Vec::new();
    let end = clock() + args.duration / 2;
    for &event in events.iter().cycle().take_while(|_| clock() < end) {
        let sent = clock();
        let answer = tokio::time::timeout(patience, publisher.send(&[event], payload)).await??;
        round_trips.push(clock() - sent);
        ensure!(memmem::find(answer, b"\"duplicate\":true").is_some(), "a repeated event was stored again");
    }
    figures.insert(Metric::DuplicateP50, percentile_ms(&mut round_trips, 50)?);
    Ok(())
}

pub async fn batches(system: &mut System, args: &Args, figures: &mut Figures) -> Result<()> {
    let users = args.sizes.users;
    system.load.publish(&in_batches(args, users, warm_up(args))).await?;
    let published = system.load.publish(&in_batches(args, users, Until::Elapsed(args.duration))).await?;
    let stored = ensure_all_stored(system).await?;
    figures.insert(Metric::BatchIngest, published.per_second_until(published.confirmed));
    figures.insert(Metric::StoredBytes, store_bytes(system).await? as f64 / stored as f64);
    Ok(())
}

/// Returns how many events that is.
pub async fn ensure_all_stored(system: &mut System) -> Result<u64> {
    let sent = system.load.ledger.total();
    let stored = system.gateway()?.1.stored_events().await?;
    ensure!(stored == sent, "{sent} events were confirmed, and the log holds {stored}");
    Ok(stored)
}

/// Tables and indexes, without the write-ahead log. It stops the embedded gateway, to fold that log in.
async fn store_bytes(system: &mut System) -> Result<u64> {
    if system.name == SystemName::Postgres {
        let size = "select sum(pg_total_relation_size(oid))::bigint from pg_class \
                    where relnamespace = 'seqgate'::regnamespace and relkind = 'r'";
        let bytes: i64 = sqlx::query_scalar(size).fetch_one(&mut system.database().await?).await?;
        return Ok(bytes.try_into()?);
    }
    let (gateway, _) = system.gateway()?;
    gateway.process.terminate().await?;
    let file = |name| std::fs::metadata(gateway.data_dir.join(name)).map(|file| file.len());
    // A log that is left over may hold pages that the file lacks, so it counts.
    Ok(file("seqgate.db")? + file("seqgate.db-wal").unwrap_or(0))
}
