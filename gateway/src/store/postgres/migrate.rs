//! Brings a Postgres schema up to date, whichever node starts first.

use anyhow::Context;
use sqlx::{AssertSqlSafe, Executor, PgConnection, Row};

use super::pool::Target;
use crate::store::{StoreError, refuse_newer_schema};

/// The outbox has versions of its own, since an app's database may hold it without the log.
pub type Part = (&'static str, &'static [&'static str]);

pub const OUTBOX: Part = ("outbox", seqgate_migrations::OUTBOX);
pub const LOG: Part = ("log", seqgate_migrations::POSTGRES);

const OLDEST_POSTGRES: i32 = 14;

/// The lock ends with the transaction, and the transaction ends if this node freezes.
const PREPARE: &str = "
    begin;
    set local idle_in_transaction_session_timeout = '5s';
    set local lock_timeout = 0;
    set local statement_timeout = 0;
    set local client_min_messages = warning;
    select pg_advisory_xact_lock(hashtextextended('seqgate.migrate', 0));
    do $$ begin
        if to_regnamespace('seqgate') is null then create schema seqgate; end if;
    end $$;
    create table if not exists seqgate.migrations (
        part text, version integer, applied_at timestamptz not null default now(), primary key (part, version)
    )";

pub async fn apply(target: &Target, parts: &[Part]) -> anyhow::Result<()> {
    let mut connection = target.connect_or_explain().await?;
    check_server(&mut connection).await?;
    // A role that may not create anything can still start on a schema that is up to date.
    if pending(&mut connection, parts).await?.is_empty() {
        return Ok(());
    }
    let failed = || {
        format!(
            "cannot migrate {target}; run `seqgate migrate` as a role that may create the schema `seqgate`"
        )
    };
    connection.execute(PREPARE).await.map_err(StoreError::from).with_context(failed)?;
    for (part, version, script) in pending(&mut connection, parts).await? {
        let record = format!("{script}; insert into seqgate.migrations values ('{part}', {version})");
        connection
            .execute(sqlx::raw_sql(AssertSqlSafe(record)))
            .await
            .map_err(StoreError::from)
            .with_context(failed)?;
    }
    connection.execute("commit").await.map_err(StoreError::from).with_context(failed)?;
    Ok(())
}

async fn check_server(connection: &mut PgConnection) -> anyhow::Result<()> {
    let facts =
        "select current_setting('server_version_num')::int / 10000, current_setting('server_encoding')";
    let row = connection.fetch_one(facts).await?;
    let (version, encoding): (i32, &str) = (row.try_get(0)?, row.try_get(1)?);
    anyhow::ensure!(
        version >= OLDEST_POSTGRES,
        "Postgres {version} is too old; seqgate needs {OLDEST_POSTGRES} or later"
    );
    anyhow::ensure!(
        matches!(encoding, "UTF8" | "SQL_ASCII"),
        "the database's encoding is {encoding}, which cannot hold every payload; create one with `encoding 'UTF8'`"
    );
    Ok(())
}

async fn pending(
    connection: &mut PgConnection,
    parts: &[Part],
) -> anyhow::Result<Vec<(&'static str, usize, &'static str)>> {
    let tracked: bool =
        connection.fetch_one("select to_regclass('seqgate.migrations') is not null").await?.try_get(0)?;
    let mut pending = Vec::new();
    for &(part, scripts) in parts {
        let applied: i32 = if tracked {
            let latest = "select coalesce(max(version), 0) from seqgate.migrations where part = $1";
            sqlx::query_scalar(latest).bind(part).fetch_one(&mut *connection).await?
        } else {
            0
        };
        refuse_newer_schema(applied as usize, scripts.len())?;
        pending.extend(
            scripts.iter().zip(1..).skip(applied as usize).map(|(script, version)| (part, version, *script)),
        );
    }
    Ok(pending)
}
