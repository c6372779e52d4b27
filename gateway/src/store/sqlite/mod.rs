//! The log in an embedded SQLite file: one thread writes, and a few connections read beside it.

mod places;
mod read;
#[cfg(test)]
mod simulation;
mod write;

use std::{
    fs::File,
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use anyhow::Context;
use async_trait::async_trait;
use parking_lot::Mutex;
use places::Unfiled;
use rusqlite::{Connection, types};
use seqgate_protocol::Channel;
use tokio::sync::{Semaphore, oneshot};
use write::Writer;

use super::{
    Appended, Backend, Commit, Outcome, Page, Read, Result, SeqRange, StoreError, refuse_newer_schema,
    sql::{Row, SKIP_LOCKED, Value},
};
use crate::clock::Millis;

const FILE: &str = "seqgate.db";
const READERS: usize = 4;

type Job = Box<dyn FnOnce(&mut Writer) + Send>;

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self::new(error)
    }
}

pub struct Sqlite {
    path: PathBuf,
    jobs: mpsc::Sender<Job>,
    unfiled: Arc<Unfiled>,
    idle_readers: Mutex<Vec<Connection>>,
    reader_places: Semaphore,
    _lock: File,
}

impl Sqlite {
    pub fn open(data_dir: &Path) -> anyhow::Result<Self> {
        let path = data_dir.join(FILE);
        let unusable = || format!("cannot open {}; check --data-dir", path.display());
        let lock = File::create(data_dir.join("seqgate.lock")).with_context(unusable)?;
        anyhow::ensure!(
            lock.try_lock().is_ok(),
            "another seqgate is using {}; stop it, choose another --data-dir, or share a log through --database-url",
            data_dir.display()
        );
        let mut connection = connect(&path).with_context(unusable)?;
        migrate(&mut connection)?;
        let writer = Writer::new(connection, places::PACE).with_context(unusable)?;
        let unfiled = writer.unfiled();
        let (jobs, queue) = mpsc::channel::<Job>();
        std::thread::Builder::new().name("sqlite".into()).spawn(move || run_writer(writer, &queue))?;
        Ok(Self {
            path,
            jobs,
            unfiled,
            idle_readers: Mutex::default(),
            reader_places: Semaphore::new(READERS),
            _lock: lock,
        })
    }

    async fn writing<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Writer) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let _ = self.jobs.send(Box::new(move |writer| drop(reply.send(work(writer)))));
        answer.await.map_err(|_| StoreError::new("the database's writer has stopped"))?
    }

    async fn reading<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _place = self.reader_places.acquire().await;
        let idle = self.idle_readers.lock().pop();
        let idle = idle.ok_or_else(|| self.path.clone());
        let run = move || {
            let mut connection = idle.or_else(|path| connect(&path))?;
            work(&mut connection).map(|answer| (connection, answer))
        };
        let (connection, answer) = tokio::task::spawn_blocking(run).await.map_err(StoreError::new)??;
        self.idle_readers.lock().push(connection);
        Ok(answer)
    }
}

fn run_writer(mut writer: Writer, queue: &mpsc::Receiver<Job>) {
    let mut tidied_at = Instant::now();
    // Retention sends a job each second, so an idle writer still comes round.
    for job in queue {
        job(&mut writer);
        if tidied_at.elapsed() >= Duration::from_secs(1) {
            writer.tidy();
            tidied_at = Instant::now();
        }
    }
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let connection = Connection::open(path)?;
    connection.busy_timeout(Duration::from_secs(3))?;
    connection.set_prepared_statement_cache_capacity(64);
    // `fullfsync` matters on macOS alone, whose plain fsync does not reach the disk.
    connection
        .execute_batch("pragma journal_mode = wal; pragma synchronous = full; pragma fullfsync = on")?;
    Ok(connection)
}

pub fn is_up_to_date(data_dir: &Path) -> bool {
    let connection =
        Connection::open_with_flags(data_dir.join(FILE), rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY);
    connection
        .and_then(|connection| version(&connection))
        .is_ok_and(|version| version == seqgate_migrations::SQLITE.len())
}

fn version(connection: &Connection) -> rusqlite::Result<usize> {
    connection.pragma_query_value(None, "user_version", |row| row.get(0))
}

fn migrate(connection: &mut Connection) -> anyhow::Result<()> {
    let scripts = seqgate_migrations::SQLITE;
    let transaction = connection.transaction()?;
    let applied = version(&transaction)?;
    refuse_newer_schema(applied, scripts.len())?;
    for (script, version) in scripts.iter().zip(1_u32..).skip(applied) {
        transaction.execute_batch(script).context("cannot migrate the embedded database")?;
        transaction.pragma_update(None, "user_version", version)?;
    }
    Ok(transaction.commit()?)
}

#[async_trait]
impl Backend for Sqlite {
    async fn append(&self, commit: &Arc<Commit>) -> Result<Appended> {
        let commit = commit.clone();
        self.writing(move |writer| writer.append(&commit)).await
    }

    async fn read(&self, reads: &[Read], bytes: usize) -> Result<Vec<Page>> {
        let reads: Vec<_> = reads.iter().map(|read| (read.clone(), self.unfiled.of(&read.channel))).collect();
        self.reading(move |connection| {
            let snapshot = connection.transaction()?;
            reads.iter().map(|(read, recent)| read::page(&snapshot, read, recent, bytes)).collect()
        })
        .await
    }

    async fn expire(&self, cutoff: Millis, keep_ids: bool, most: u64) -> Result<u64> {
        self.writing(move |writer| writer.expire(cutoff, keep_ids, most)).await
    }

    async fn erase(&self, channel: &Channel, through: u64, most: u64) -> Result<u64> {
        let channel = channel.clone();
        self.writing(move |writer| writer.erase(&channel, through, most)).await
    }

    async fn finish_deadlines(&self, ranges: &[SeqRange], outcome: Outcome) -> Result<()> {
        let ranges = ranges.to_vec();
        self.writing(move |writer| writer.finish_deadlines(&ranges, outcome)).await
    }

    async fn retained_ids(&self) -> Result<u64> {
        self.reading(|connection| {
            Ok(connection.query_row("select count(*) from events", [], |row| row.get(0))?)
        })
        .await
    }

    async fn query(&self, statement: &'static str, values: Vec<Value>) -> Result<Vec<Row>> {
        if statement.starts_with("select") {
            self.reading(move |connection| run_shared(connection, statement, values)).await
        } else {
            self.writing(move |writer| run_shared(&writer.connection, statement, values)).await
        }
    }
}

fn run_shared(connection: &Connection, statement: &str, values: Vec<Value>) -> Result<Vec<Row>> {
    let statement = statement.replace("seqgate.", "").replace(SKIP_LOCKED, "").replace('$', "?");
    let mut statement = connection.prepare_cached(&statement)?;
    let width = statement.column_count();
    let values = values.into_iter().map(|value| match value {
        Value::Int(value) => types::Value::from(value),
        Value::Text(value) => value.into(),
        Value::Bytes(value) => value.into(),
    });
    let rows = statement.query_map(rusqlite::params_from_iter(values), |row| {
        let value = |place| {
            Ok(match row.get(place)? {
                types::Value::Integer(value) => Value::Int(Some(value)),
                types::Value::Text(value) => Value::Text(Some(value)),
                types::Value::Blob(value) => Value::Bytes(value),
                types::Value::Null | types::Value::Real(_) => Value::Text(None),
            })
        };
        (0..width).map(value).collect::<rusqlite::Result<_>>().map(Row::new)
    })?;
    Ok(rows.collect::<rusqlite::Result<_>>()?)
}
