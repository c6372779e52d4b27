//! Connections that run one statement at a time, under a timeout.
//!
//! sqlx's own pool pings a connection each time it comes back. That is a second round trip for
//! every commit, and on a link that has gone silent it holds the connection's place for ever.

use std::{
    str::FromStr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use parking_lot::Mutex;
use sqlx::{
    ConnectOptions, Execute, Executor, PgConnection, Postgres, Row,
    postgres::{PgConnectOptions, PgRow},
};
use tokio::{sync::Semaphore, time::timeout};

use crate::store::{Result, StoreError};

/// Longer than the `lock_timeout` of our connections, so that Postgres gives up first when it can.
const TIMEOUT: Duration = Duration::from_secs(3);

/// Each attempt costs Postgres a process. Without a pause, the retries of all clients and publishers
/// would take the CPU that it needs to recover.
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        match error {
            sqlx::Error::Database(error) => Self::new(error.message()),
            sqlx::Error::Io(error) => Self::new(error),
            other => Self::new(other),
        }
    }
}

/// Where a database is. Shown, it holds no password.
#[derive(Clone)]
pub struct Target {
    options: PgConnectOptions,
    flag: &'static str,
    /// The last attempt to connect, if it failed. All pools share it.
    failure: Arc<Mutex<Option<(Instant, StoreError)>>>,
}

impl Target {
    pub fn parse(url: &str, flag: &'static str) -> anyhow::Result<Self> {
        let options = PgConnectOptions::from_str(url)
            .ok()
            .filter(|_| url.starts_with("postgres://") || url.starts_with("postgresql://"))
            .with_context(|| format!("{flag} must look like postgres://user:password@host:5432/database"))?;
        let name = options.get_application_name().unwrap_or("seqgate").to_owned();
        // PgBouncer refuses `extra_float_digits` as a start-up parameter.
        let options = options.application_name(&name).extra_float_digits(None).disable_statement_logging();
        Ok(Self { options, flag, failure: Arc::default() })
    }

    async fn connect(&self) -> Result<PgConnection> {
        let mut connection = self.options.connect().await?;
        let check = "select pg_is_in_recovery(), current_setting('transaction_isolation')";
        let row = connection.fetch_one(check).await?;
        if row.try_get(0)? {
            return Err(StoreError::new("it is a standby, and seqgate needs the primary"));
        }
        if row.try_get::<&str, _>(1)? != "read committed" {
            connection.execute("set default_transaction_isolation = 'read committed'").await?;
        }
        // Postgres goes on with a statement that we have given up on, and they would pile up.
        connection.execute("set lock_timeout = '2500ms'; set statement_timeout = '10s'").await?;
        Ok(connection)
    }

    /// While connecting fails, one caller in each pause tries, and the others get its predecessor's error.
    async fn reconnect(&self) -> Result<PgConnection> {
        if let Some((tried_at, error)) = &mut *self.failure.lock() {
            if tried_at.elapsed() < RECONNECT_PAUSE {
                return Err(error.clone());
            }
            *tried_at = Instant::now();
        }
        let outcome = self.connect().await;
        *self.failure.lock() = outcome.as_ref().err().map(|error| (Instant::now(), error.clone()));
        outcome
    }

    /// Connects at start-up, with an error that says what to do.
    pub async fn connect_or_explain(&self) -> anyhow::Result<PgConnection> {
        within_timeout(self.connect()).await.map_err(|cause| {
            anyhow::anyhow!(
                "cannot connect to Postgres at {self}: {cause}; check that it runs and that {} is right",
                self.flag
            )
        })
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let options = &self.options;
        let database = options.get_database().unwrap_or(options.get_username());
        write!(f, "{}:{}/{database}", options.get_host(), options.get_port())
    }
}

async fn within_timeout<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(TIMEOUT, work)
        .await
        .unwrap_or_else(|_| Err(StoreError::new("Postgres did not answer within 3 s")))
}

pub struct Pool {
    target: Target,
    idle: Mutex<Vec<PgConnection>>,
    places: Semaphore,
}

impl Pool {
    pub fn new(target: &Target, size: usize) -> Self {
        Self { target: target.clone(), idle: Mutex::default(), places: Semaphore::new(size) }
    }

    /// Runs the statement once more if an idle connection turns out to have been closed, so every
    /// statement must be safe to repeat.
    pub async fn rows<'q, Q: Execute<'q, Postgres> + 'q>(&self, query: impl Fn() -> Q) -> Result<Vec<PgRow>> {
        let outcome = within_timeout(async {
            let _place = self.places.acquire().await;
            let idle = self.idle.lock().pop();
            if let Some(connection) = idle {
                match self.run(connection, query()).await {
                    Err(error) if is_closed(&error) => self.idle.lock().clear(),
                    outcome => return Ok(outcome?),
                }
            }
            Ok(self.run(Box::pin(self.target.reconnect()).await?, query()).await?)
        })
        .await;
        if outcome.is_err() {
            // What broke one connection has most likely broken those beside it.
            self.idle.lock().clear();
        }
        outcome
    }

    /// A connection goes back only after a whole answer, so one that is abandoned is closed.
    async fn run<'q>(
        &self,
        mut connection: PgConnection,
        query: impl Execute<'q, Postgres> + 'q,
    ) -> sqlx::Result<Vec<PgRow>> {
        let rows = connection.fetch_all(query).await?;
        sqlx::Connection::shrink_buffers(&mut connection);
        self.idle.lock().push(connection);
        Ok(rows)
    }
}

fn is_closed(error: &sqlx::Error) -> bool {
    match error {
        sqlx::Error::Io(_) => true,
        // Class 57P is a shutdown or a terminated session, and class 08 a broken connection.
        sqlx::Error::Database(error) => {
            error.code().is_some_and(|code| code.starts_with("57P") || code.starts_with("08"))
        }
        _ => false,
    }
}
