//! The commit feed: which heads moved, and what nodes announced, since the last look.
//!
//! A cursor is a snapshot. What is new is every transaction that it could not see, so a long
//! transaction neither holds the feed back nor is skipped.

use sqlx::Row;

use super::Postgres;
use crate::store::{Position, Result, sql::mismatch};

#[derive(Clone)]
pub struct FeedCursor {
    snapshot: String,
    /// Changes when the server restarts, fails over, or has the tables restored.
    pub database: String,
}

pub struct Changes {
    pub cursor: FeedCursor,
    pub heads: Vec<(String, Position)>,
    pub notices: Vec<String>,
}

const CHANGES: &str = "
    select pg_current_snapshot()::text, concat_ws(' ', extract(epoch from pg_postmaster_start_time()),
            pg_relation_filepath('seqgate.channels')),
        null::text[], null::bigint[], null::text, null::text, null::timestamptz
    union all
    select null, null, channels, heads, mark, notice, created_at from seqgate.feed_since($1::pg_snapshot)
    order by 7 nulls first";

impl Postgres {
    /// With no cursor, it returns only a cursor for the present.
    pub async fn changes(&self, since: Option<&FeedCursor>) -> Result<Changes> {
        let snapshot = since.map(|cursor| cursor.snapshot.as_str());
        let rows = self.feed.rows(|| sqlx::query(CHANGES).bind(snapshot)).await?;
        let (first, rows) = rows.split_first().ok_or_else(mismatch)?;
        let cursor = FeedCursor { snapshot: first.try_get(0)?, database: first.try_get(1)? };
        let mut changes = Changes { cursor, heads: Vec::new(), notices: Vec::new() };
        for row in rows {
            if let Some(notice) = row.try_get(5)? {
                changes.notices.push(notice);
                continue;
            }
            let (channels, heads): (Vec<String>, Vec<i64>) = (row.try_get(2)?, row.try_get(3)?);
            let mark = row.try_get(4)?;
            changes
                .heads
                .extend(channels.into_iter().zip(heads.into_iter().map(|seq| Position::stored(seq, mark))));
        }
        Ok(changes)
    }

    pub async fn announce(&self, notice: &str) -> Result<()> {
        self.records
            .rows(|| sqlx::query("insert into seqgate.feed (notice) values ($1)").bind(notice))
            .await
            .map(drop)
    }

    /// Drops up to `most` rows that are over a minute old, and returns how many.
    pub async fn trim_feed(&self, most: u64) -> Result<u64> {
        let statement = "with gone as (delete from seqgate.feed where ctid = any(array(
                select ctid from seqgate.feed where created_at < now() - interval '60 s' limit $1 for update skip locked
            )) returning 1) select count(*) from gone";
        self.count(|| sqlx::query(statement).bind(most as i64)).await
    }
}
