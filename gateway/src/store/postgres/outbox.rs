//! An outbox table: the one in the gateway's database, or one in an app's.

use sqlx::{Executor, Row};

use super::{
    Postgres, migrate,
    pool::{Pool, Target},
};
use crate::store::{Fields, Result, sql::mismatch};

pub struct OutboxRow {
    pub position: i64,
    pub created_at: i64,
    /// The columns that are not null, under the names that events use.
    pub fields: Fields,
}

#[derive(Default, Clone, Copy)]
pub struct Backlog {
    pub rows: u64,
    pub oldest_age_seconds: f64,
}

pub struct Outbox {
    pool: Pool,
    /// Names this outbox in dead letters and logs.
    pub source: String,
    /// Whether a commit to the log can delete its rows in the same transaction.
    pub beside_log: bool,
}

impl Postgres {
    pub fn outbox(&self) -> Outbox {
        Outbox { pool: Pool::new(&self.target, 2), source: "outbox".into(), beside_log: true }
    }
}

impl Outbox {
    pub async fn open(url: &str) -> anyhow::Result<Self> {
        let target = Target::parse(url, "--outbox-url")?;
        let mut connection = target.connect_or_explain().await?;
        anyhow::ensure!(
            connection
                .fetch_one("select to_regclass('seqgate.outbox') is not null")
                .await?
                .try_get::<bool, _>(0)?,
            "{target} has no table seqgate.outbox; install it with `seqgate migrate --outbox-url …`"
        );
        Ok(Self { pool: Pool::new(&target, 2), source: format!("outbox:{target}"), beside_log: false })
    }

    /// Creates or upgrades the outbox in an app's database, and returns where that is.
    pub async fn install(url: &str) -> anyhow::Result<String> {
        let target = Target::parse(url, "--outbox-url")?;
        migrate::apply(&target, &[migrate::OUTBOX]).await?;
        Ok(target.to_string())
    }

    /// Far cheaper for Postgres to plan than [`Self::oldest`], which is what an idle poll costs.
    pub async fn is_empty(&self) -> Result<bool> {
        Ok(self
            .pool
            .rows(|| "select position from seqgate.outbox order by position limit 1")
            .await?
            .is_empty())
    }

    /// The oldest committed rows other than `skip`, up to `most` or about 4 MiB. It starts from the
    /// beginning every time, since a transaction that is still open may commit an earlier position.
    /// A payload is cut off after `cut` characters.
    pub async fn oldest(&self, most: usize, cut: usize, skip: &[i64]) -> Result<Vec<OutboxRow>> {
        const NAMES: [&str; 6] = ["channel", "type", "payload", "id", "entityId", "ackWithin"];
        // As bytes, since an SQL_ASCII database may hold text that is not UTF-8.
        let statement = "select position, convert_to(channel, e), convert_to(type, e),
                convert_to(case when octet_length(payload) > $3 then substr(payload, 1, $3) else payload end, e),
                convert_to(id, e), convert_to(entity_id, e), convert_to(ack_within::text, e), created_at
            from (
                select *, sum(octet_length(payload)) over (order by position rows between unbounded preceding and 1 preceding) as earlier
                from (select * from seqgate.outbox where position not in (select unnest($2::bigint[]))
                    order by position limit $1) oldest
            ) sized, (select case getdatabaseencoding() when 'SQL_ASCII' then 'SQL_ASCII' else 'UTF8' end::name as e) encoding
            where coalesce(earlier, 0) < 4194304 order by position";
        // Planned each time: a plan kept from when the table was empty would scan a backlog whole.
        let query = || {
            sqlx::query(statement)
                .persistent(false)
                .bind(most as i64)
                .bind(skip)
                .bind(cut.min(1 << 30) as i32)
        };
        let read = |row: &sqlx::postgres::PgRow| {
            let mut fields = Vec::with_capacity(4);
            for (name, place) in NAMES.into_iter().zip(1_usize..) {
                fields.extend(row.try_get::<Option<Vec<u8>>, _>(place)?.map(|value| (name.into(), value)));
            }
            // On the wire a time is its microseconds, also when it is infinite.
            Ok(OutboxRow { position: row.try_get(0)?, created_at: row.try_get_unchecked(7)?, fields })
        };
        self.pool.rows(query).await?.iter().map(read).collect()
    }

    /// Returns how many were still there.
    pub async fn delete(&self, positions: &[i64]) -> Result<usize> {
        let statement = "delete from seqgate.outbox where position = any($1) returning 1";
        Ok(self.pool.rows(|| sqlx::query(statement).persistent(false).bind(positions)).await?.len())
    }

    pub async fn backlog(&self) -> Result<Backlog> {
        let statement = "select count(*),
                coalesce(extract(epoch from clock_timestamp() - min(created_at) filter (where isfinite(created_at))), 0)::float8
            from seqgate.outbox";
        let rows = self.pool.rows(|| sqlx::query(statement)).await?;
        let row = rows.first().ok_or_else(mismatch)?;
        Ok(Backlog { rows: row.try_get::<i64, _>(0)? as u64, oldest_age_seconds: row.try_get(1)? })
    }
}
