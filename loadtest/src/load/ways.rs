//! The three ways in. Each makes a single attempt, and says what is known of its outcome.

use std::time::Duration;

use anyhow::{Context, Result};
use redis::aio::MultiplexedConnection;
use reqwest::{Method, StatusCode};
use serde::{Deserialize, Serialize};
use sqlx::PgPool;
use sqlx::postgres::PgPoolOptions;
use tokio::sync::Mutex;

use super::event::TYPE;
use super::target::refusal;
use super::{Run, Target};
use crate::oracle::{ChannelNo, EventNo, Outcome};

pub const OUTBOX_CONNECTIONS: u32 = 8;
/// Long enough for the relay to look at the outbox, and for later transactions to commit.
const OPEN_TRANSACTION: Duration = Duration::from_millis(80);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "camelCase")]
pub enum Way {
    /// POST /events
    Http,
    /// seqgate.publish in a Postgres transaction
    Outbox,
    /// XADD to a Redis stream
    Stream,
}

/// What real publishers get wrong now and then.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mishap {
    /// Sends the batch again after its confirmation.
    Repeat,
    /// Rolls the transaction back or, over HTTP, spoils the batch with an invalid event.
    RollBack,
    /// Commits after later transactions have.
    CommitLate,
    /// Hangs up before the answer, and never retries.
    HangUp,
}

pub struct Draft {
    pub event: EventNo,
    pub channel: String,
}

impl Draft {
    pub fn issue(run: &Run, channel: ChannelNo, intended_micros: u64) -> Self {
        let mut oracle = run.oracle();
        Self {
            event: oracle.issue(channel, intended_micros),
            channel: oracle.channel_name(channel).to_owned(),
        }
    }
}

pub enum Failure {
    /// It may or may not have been stored.
    Unknown,
    /// Trying again is of no use.
    Refused(String),
}

pub enum Entrance {
    Http,
    Outbox(PgPool),
    Stream(Mutex<Option<MultiplexedConnection>>),
}

impl Entrance {
    pub async fn open(way: Way, target: &Target) -> Result<Self> {
        Ok(match way {
            Way::Http => Self::Http,
            Way::Outbox => Self::Outbox(connect_postgres(target).await?),
            Way::Stream => Self::Stream(Mutex::new(Some(connect_redis(target).await?))),
        })
    }

    pub async fn send(
        &self,
        run: &Run,
        drafts: &[Draft],
        mishap: Option<Mishap>,
        node: usize,
    ) -> Result<(), Failure> {
        match self {
            Self::Http => post(run, drafts, mishap == Some(Mishap::RollBack), node).await,
            Self::Outbox(pool) => transact(run, pool, drafts, mishap).await.map_err(|error| {
                // Classes 22, 3F, 42 and P0: bad data, no such schema, no such object or right, and RAISE.
                let code = error.as_database_error().and_then(|error| error.code()).unwrap_or_default();
                match code.get(..2) {
                    Some("22" | "3F" | "42" | "P0") => Failure::Refused(error.to_string()),
                    _ => Failure::Unknown,
                }
            }),
            Self::Stream(kept) => {
                // Taken out, so that a failed or abandoned attempt leaves no broken connection behind.
                let mut kept = kept.lock().await;
                let mut connection = match kept.take() {
                    Some(connection) => connection,
                    None => connect_redis(&run.target).await.map_err(|_| Failure::Unknown)?,
                };
                append(run, &mut connection, drafts).await?;
                *kept = Some(connection);
                Ok(())
            }
        }
    }
}

pub async fn connect_postgres(target: &Target) -> Result<PgPool> {
    let url = target.database_url.as_ref().context("the outbox needs --database-url or --store postgres")?;
    let options = PgPoolOptions::new().max_connections(OUTBOX_CONNECTIONS).test_before_acquire(false);
    options.acquire_timeout(Duration::from_secs(10)).connect(url).await.context("cannot connect to Postgres")
}

pub async fn connect_redis(target: &Target) -> Result<MultiplexedConnection> {
    let url = target.redis_url.as_deref().context("the stream needs --redis-url or --store postgres")?;
    let limit = Some(Duration::from_secs(10));
    let config =
        redis::AsyncConnectionConfig::new().set_connection_timeout(limit).set_response_timeout(limit);
    let client = redis::Client::open(url).context("--redis-url is not valid")?;
    client.get_multiplexed_async_connection_with_config(&config).await.context("cannot connect to Redis")
}

async fn post(run: &Run, drafts: &[Draft], spoil: bool, node: usize) -> Result<(), Failure> {
    #[derive(Deserialize)]
    struct Answer {
        events: Vec<Stored>,
    }
    #[derive(Deserialize)]
    struct Stored {
        seq: u64,
    }

    let encode = |Draft { event, channel }: &Draft| {
        let (id, payload) = (run.events.id(*event), run.events.payload(*event));
        format!(r#"{{"channel":"{channel}","type":"{TYPE}","id":"{id}","payload":{payload}}}"#)
    };
    let invalid = spoil.then(|| format!(r#"{{"channel":"","type":"{TYPE}"}}"#));
    let events: Vec<_> = drafts.iter().map(encode).chain(invalid).collect();
    let request =
        run.target.request(Method::POST, node, "/events").header("content-type", "application/json");
    let response =
        request.body(format!("[{}]", events.join(","))).send().await.map_err(|_| Failure::Unknown)?;
    match response.status() {
        StatusCode::OK => {
            let answer: Answer = response.json().await.map_err(|_| Failure::Unknown)?;
            let mut oracle = run.oracle();
            if answer.events.len() != drafts.len() {
                oracle.unexpected(format!("{} events got {} results", drafts.len(), answer.events.len()));
            }
            drafts
                .iter()
                .zip(answer.events)
                .for_each(|(draft, stored)| oracle.numbered(draft.event, stored.seq));
            Ok(())
        }
        StatusCode::BAD_REQUEST if spoil => Ok(()),
        StatusCode::CONFLICT => {
            let refusal = refusal(response).await;
            run.oracle().unexpected(format!("an id with unchanged content got {refusal}"));
            Err(Failure::Unknown)
        }
        StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT => Err(Failure::Unknown),
        status if status.is_server_error() => Err(Failure::Unknown),
        _ => Err(Failure::Refused(refusal(response).await)),
    }
}

async fn transact(run: &Run, pool: &PgPool, drafts: &[Draft], mishap: Option<Mishap>) -> sqlx::Result<()> {
    if !matches!(mishap, Some(Mishap::RollBack | Mishap::CommitLate)) {
        return call_publish(run, pool, drafts).await;
    }
    // Never returned to the pool: an attempt that is abandoned must not leave a transaction open there.
    let mut connection = pool.acquire().await?.detach();
    sqlx::raw_sql("begin").execute(&mut connection).await?;
    call_publish(run, &mut connection, drafts).await?;
    tokio::time::sleep(OPEN_TRANSACTION).await;
    let end = if mishap == Some(Mishap::RollBack) { "rollback" } else { "commit" };
    sqlx::raw_sql(end).execute(&mut connection).await?;
    sqlx::Connection::close(connection).await
}

async fn call_publish(run: &Run, database: impl sqlx::PgExecutor<'_>, drafts: &[Draft]) -> sqlx::Result<()> {
    let query = "select count(seqgate.publish(channel, $1, payload, id))
                 from unnest($2::text[], $3::text[], $4::text[]) as event (channel, payload, id)";
    sqlx::query(query)
        .bind(TYPE)
        .bind(Vec::from_iter(drafts.iter().map(|draft| draft.channel.clone())))
        .bind(Vec::from_iter(drafts.iter().map(|draft| run.events.payload(draft.event))))
        .bind(Vec::from_iter(drafts.iter().map(|draft| run.events.id(draft.event))))
        .execute(database)
        .await
        .map(drop)
}

/// Commits one event for each of `channels` at once, so that the relay finds a whole backlog.
pub async fn fill_outbox(run: &Run, channels: &[ChannelNo]) -> Result<()> {
    run.phase("filling", channels.len() as u64);
    let mut transaction = connect_postgres(&run.target).await?.begin().await?;
    let mut events = Vec::new();
    for chunk in channels.chunks(1000) {
        let drafts: Vec<_> = chunk.iter().map(|&channel| Draft::issue(run, channel, 0)).collect();
        call_publish(run, &mut *transaction, &drafts).await.context("cannot write to the outbox")?;
        events.extend(drafts.iter().map(|draft| draft.event));
        run.progress(events.len() as u64);
    }
    let now = run.micros();
    events.iter().for_each(|&event| run.oracle().retime(event, now));
    transaction.commit().await?;
    events.iter().for_each(|&event| run.oracle().resolve(event, Outcome::Confirmed));
    Ok(())
}

async fn append(run: &Run, connection: &mut MultiplexedConnection, drafts: &[Draft]) -> Result<(), Failure> {
    let mut pipeline = redis::pipe();
    for Draft { event, channel } in drafts {
        let (id, payload) = (run.events.id(*event), run.events.payload(*event));
        let fields = [("channel", channel.as_str()), ("type", TYPE), ("id", &id), ("payload", &payload)];
        pipeline.cmd("XADD").arg(&run.target.stream).arg("*").arg(&fields);
    }
    pipeline.exec_async(connection).await.map_err(|error| {
        let text = error.to_string();
        let is_final =
            ["WRONGTYPE", "NOPERM", "NOAUTH", "MOVED"].iter().any(|code| text.to_uppercase().contains(code));
        if is_final { Failure::Refused(text) } else { Failure::Unknown }
    })
}
