//! The log, and the records kept beside it. All SQL lives under this folder.

mod entry;
mod letter;
mod log;
pub mod postgres;
mod records;
pub mod redis;
mod sql;
mod sqlite;

use std::{path::Path, sync::Arc};

use async_trait::async_trait;
pub use entry::{Entry, Parts, Position};
pub use letter::{DeadLetter, Fields, NewLetter, pack};
pub use log::{Appended, Commit, Known, NewEvent, Page, ProducerBatch, Read, SeqRange};
pub use records::{Due, ProducerState, ReadState, Snapshot};
use seqgate_protocol::Channel;
use sql::{Row, Value};

use crate::clock::Millis;

/// Why the store gave no answer. A write that fails this way may still have been committed.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(Arc<str>);

impl StoreError {
    pub fn new(cause: impl ToString) -> Self {
        Self(cause.to_string().into())
    }
}

pub type Result<T> = std::result::Result<T, StoreError>;

/// How a deadline ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// A client acked or read it. That counts only while it is pending.
    Acked,
    /// Its webhook was delivered, or became a dead letter.
    Escalated,
}

/// What Postgres and SQLite each do in their own way.
#[async_trait]
pub trait Backend: Send + Sync {
    /// Stores all of the commit durably, or none of it.
    async fn append(&self, commit: &Arc<Commit>) -> Result<Appended>;

    /// One page for each read, in order, still to be [finished](Page::finish). A page ends after about `bytes` of payloads.
    async fn read(&self, reads: &[Read], bytes: usize) -> Result<Vec<Page>>;

    /// Removes up to `most` events stored before `cutoff`, and returns how many.
    async fn expire(&self, cutoff: Millis, keep_ids: bool, most: u64) -> Result<u64>;

    /// Erases up to `most` events at or below `through`, keeps their ids, and returns the floor.
    async fn erase(&self, channel: &Channel, through: u64, most: u64) -> Result<u64>;

    async fn finish_deadlines(&self, ranges: &[SeqRange], outcome: Outcome) -> Result<()>;

    async fn retained_ids(&self) -> Result<u64>;

    /// Runs one statement in the dialect that both share. See [`sql`].
    async fn query(&self, statement: &'static str, values: Vec<Value>) -> Result<Vec<Row>>;
}

#[derive(Clone)]
pub struct Store {
    backend: Arc<dyn Backend>,
    postgres: Option<Arc<postgres::Postgres>>,
}

impl Store {
    /// Opens Postgres if a URL is given, else the embedded database, and migrates it.
    pub async fn open(database_url: Option<&str>, data_dir: &Path) -> anyhow::Result<Self> {
        Ok(match database_url {
            Some(url) => {
                let postgres = Arc::new(postgres::Postgres::open(url).await?);
                Self { backend: postgres.clone(), postgres: Some(postgres) }
            }
            None => Self { backend: Arc::new(sqlite::Sqlite::open(data_dir)?), postgres: None },
        })
    }

    /// Unlike [`Self::open`], it succeeds beside a running server whose embedded database is up to date.
    pub async fn migrate(database_url: Option<&str>, data_dir: &Path) -> anyhow::Result<()> {
        if database_url.is_some() || !sqlite::is_up_to_date(data_dir) {
            Self::open(database_url, data_dir).await?;
        }
        Ok(())
    }

    pub fn log(&self) -> &dyn Backend {
        &*self.backend
    }

    /// The outbox and the commit feed exist only here.
    pub fn postgres(&self) -> Option<&Arc<postgres::Postgres>> {
        self.postgres.as_ref()
    }
}

fn refuse_newer_schema(found: usize, known: usize) -> anyhow::Result<()> {
    anyhow::ensure!(
        found <= known,
        "the database's schema (version {found}) is newer than this seqgate knows ({known}); run a newer seqgate"
    );
    Ok(())
}
