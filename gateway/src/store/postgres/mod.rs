//! The log in Postgres. The functions that it calls are in the migrations.

mod append;
mod feed;
mod migrate;
mod outbox;
mod pool;

use std::sync::Arc;

use async_trait::async_trait;
pub use feed::FeedCursor;
pub use outbox::{Backlog, Outbox, OutboxRow};
use pool::{Pool, Target};
use seqgate_protocol::Channel;
use sqlx::{Column, Row as _, TypeInfo, postgres::PgRow};

use super::{
    Appended, Backend, Commit, Entry, Outcome, Page, Parts, Position, Read, Result, SeqRange,
    sql::{Row, Value, mismatch},
};
use crate::clock::Millis;

/// Each kind of work has connections of its own, so that none can starve another.
pub struct Postgres {
    target: Target,
    commits: Pool,
    pages: Pool,
    records: Pool,
    feed: Pool,
}

impl Postgres {
    pub(super) async fn open(url: &str) -> anyhow::Result<Self> {
        let target = Target::parse(url, "--database-url")?;
        migrate::apply(&target, &[migrate::OUTBOX, migrate::LOG]).await?;
        Ok(Self {
            commits: Pool::new(&target, 4),
            pages: Pool::new(&target, 3),
            records: Pool::new(&target, 4),
            feed: Pool::new(&target, 1),
            target,
        })
    }

    async fn count<'q>(
        &self,
        query: impl Fn() -> sqlx::query::Query<'q, sqlx::Postgres, sqlx::postgres::PgArguments>,
    ) -> Result<u64> {
        let rows = self.records.rows(query).await?;
        Ok(rows.first().ok_or_else(mismatch)?.try_get::<i64, _>(0)? as u64)
    }
}

#[async_trait]
impl Backend for Postgres {
    async fn append(&self, commit: &Arc<Commit>) -> Result<Appended> {
        append::run(&self.commits, commit).await
    }

    async fn read(&self, reads: &[Read], bytes: usize) -> Result<Vec<Page>> {
        let channels: Vec<&str> = reads.iter().map(|read| &*read.channel).collect();
        let afters: Vec<i64> = reads.iter().map(|read| read.after as i64).collect();
        let limits: Vec<i64> = reads.iter().map(|read| read.limit as i64).collect();
        let query = || {
            let query = sqlx::query("select * from seqgate.read($1, $2, $3, $4)");
            query.bind(&channels).bind(&afters).bind(&limits).bind(bytes as i64)
        };
        let mut pages = vec![Page::default(); reads.len()];
        for row in self.pages.rows(query).await? {
            let place = row.try_get::<i64, _>(0)? as usize - 1;
            add_row(&mut pages[place], channels[place], &row)?;
        }
        Ok(pages)
    }

    async fn expire(&self, cutoff: Millis, keep_ids: bool, most: u64) -> Result<u64> {
        self.count(|| {
            sqlx::query("select seqgate.expire($1, $2, $3)").bind(cutoff).bind(keep_ids).bind(most as i64)
        })
        .await
    }

    async fn erase(&self, channel: &Channel, through: u64, most: u64) -> Result<u64> {
        let statement = "select coalesce(seqgate.erase($1, $2, $3), 0)";
        self.count(|| sqlx::query(statement).bind(&**channel).bind(through as i64).bind(most as i64)).await
    }

    async fn finish_deadlines(&self, ranges: &[SeqRange], outcome: Outcome) -> Result<()> {
        let channels: Vec<&str> = ranges.iter().map(|range| &*range.channel).collect();
        let afters: Vec<i64> = ranges.iter().map(|range| range.after as i64).collect();
        let throughs: Vec<i64> = ranges.iter().map(|range| range.through as i64).collect();
        let query = || {
            let query = sqlx::query("select seqgate.finish_deadlines($1, $2, $3, $4)");
            query.bind(&channels).bind(&afters).bind(&throughs).bind(outcome == Outcome::Acked)
        };
        self.records.rows(query).await.map(drop)
    }

    async fn retained_ids(&self) -> Result<u64> {
        let statement = "select (select coalesce(sum(head - floor), 0)::bigint from seqgate.channels)
            + (select count(*) from seqgate.events where type is null)";
        self.count(|| sqlx::query(statement)).await
    }

    async fn query(&self, statement: &'static str, values: Vec<Value>) -> Result<Vec<Row>> {
        let query = || {
            values.iter().fold(sqlx::query(statement), |query, value| match value {
                Value::Int(value) => query.bind(value),
                Value::Text(value) => query.bind(value),
                Value::Bytes(value) => query.bind(value),
            })
        };
        self.records.rows(query).await?.iter().map(shared_row).collect()
    }
}

fn add_row(page: &mut Page, channel: &str, row: &PgRow) -> Result<()> {
    let position = Position::stored(row.try_get(1)?, row.try_get(2)?);
    let Some(id) = row.try_get(3)? else {
        page.head = position;
        page.floor = Position::stored(row.try_get(9)?, row.try_get(10)?);
        page.after.mark = row.try_get::<Option<&str>, _>(11)?.and_then(|mark| mark.parse().ok());
        return Ok(());
    };
    page.entries.push(Entry::encode(&Parts {
        channel,
        seq: position.seq,
        mark: position.mark.ok_or_else(mismatch)?,
        id,
        kind: row.try_get(4)?,
        entity_id: row.try_get(5)?,
        payload: row.try_get(6)?,
        created_at: row.try_get(7)?,
        deadline: row.try_get(8)?,
    }));
    Ok(())
}

fn shared_row(row: &PgRow) -> Result<Row> {
    let value = |column: &sqlx::postgres::PgColumn| {
        let place = column.ordinal();
        Ok(match column.type_info().name() {
            "INT8" => Value::Int(row.try_get(place)?),
            "INT4" => Value::Int(row.try_get::<Option<i32>, _>(place)?.map(i64::from)),
            "BYTEA" => Value::Bytes(row.try_get(place)?),
            _ => Value::Text(row.try_get(place)?),
        })
    };
    row.columns().iter().map(value).collect::<Result<_>>().map(Row::new)
}
