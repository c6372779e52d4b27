//! The records beside the log, in the SQL that both databases share.

use seqgate_protocol::{Channel, EventId};

use super::{
    DeadLetter, Entry, NewLetter, Parts, Position, Result, Store,
    letter::unpack,
    sql::{Row, Value, mismatch},
};
use crate::clock::{self, Millis};

macro_rules! values {
    ($($value:expr),*) => { vec![$(Value::from($value)),*] };
}

#[derive(Debug, Clone)]
pub struct ProducerState {
    pub epoch: u64,
    pub seq: u64,
    /// The results of the batch that was asked about, if it is one of the last five.
    pub results: Option<Vec<(Channel, EventId, u64)>>,
}

/// An event whose webhook this node now has to attempt.
pub struct Due {
    pub channel: Channel,
    pub entry: Entry,
    pub expired_at: Millis,
    /// Counts this attempt too.
    pub attempts: u64,
}

#[derive(Debug, Clone)]
pub struct Snapshot {
    pub position: Position,
    pub payload: String,
}

/// What one user has read in one channel. Version 0 is a state that was never stored.
#[derive(Default)]
pub struct ReadState {
    pub version: u64,
    pub spans: String,
}

impl Store {
    async fn all<T>(
        &self,
        statement: &'static str,
        values: Vec<Value>,
        read: impl Fn(&mut Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.backend.query(statement, values).await?.iter_mut().map(read).collect()
    }

    async fn first<T>(
        &self,
        statement: &'static str,
        values: Vec<Value>,
        read: impl Fn(&mut Row) -> Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.all(statement, values, read).await?.into_iter().next())
    }

    async fn rows_of(&self, statement: &'static str, values: Vec<Value>) -> Result<u64> {
        Ok(self.backend.query(statement, values).await?.len() as u64)
    }

    pub async fn ping(&self) -> Result<()> {
        self.rows_of("select name from seqgate.channels limit 0", values![]).await.map(drop)
    }

    pub async fn seq_of(&self, channel: &str, id: &str) -> Result<Option<Position>> {
        let statement = "select seq, mark from seqgate.events where id = $1 and channel = $2";
        self.first(statement, values![id, channel], position).await
    }

    /// Names in byte order, from the later of `prefix` and what follows `after`.
    pub async fn channel_names(&self, prefix: &str, after: &str, most: u64) -> Result<Vec<Channel>> {
        let statement =
            "select name from seqgate.channels where name >= $1 and name > $2 order by name limit $3";
        let mut names = self.all(statement, values![prefix, after, most], Row::parsed::<Channel>).await?;
        names.retain(|name| name.starts_with(prefix));
        Ok(names)
    }

    /// Forgets the ids of removed events, and returns how many.
    pub async fn forget_ids(&self, cutoff: Millis, most: u64) -> Result<u64> {
        let statement = "delete from seqgate.events where (id, channel) in (
            select id, channel from seqgate.events where type is null and created_at < $1
            order by created_at limit $2 for update skip locked) returning seq";
        self.rows_of(statement, values![cutoff, most]).await
    }

    /// Fences every earlier epoch, and returns the new one with the last checkpoint.
    pub async fn start_epoch(&self, name: &str) -> Result<(u64, Option<String>)> {
        let statement = "insert into seqgate.producers as p (name, epoch, seq) values ($1, 1, 0)
            on conflict (name) do update set epoch = p.epoch + 1, seq = 0 returning epoch, checkpoint";
        self.first(statement, values![name], |row| Ok((row.count()?, row.maybe_text())))
            .await?
            .ok_or_else(mismatch)
    }

    pub async fn producer(&self, name: &str, batch: u64) -> Result<Option<ProducerState>> {
        let statement = "select p.epoch, p.seq, b.results from seqgate.producers p
            left join seqgate.producer_batches b on b.name = p.name and b.seq = $2 and b.seq <= p.seq
            where p.name = $1";
        let state = |row: &mut Row| {
            let (epoch, seq) = (row.count()?, row.count()?);
            let results = row.maybe_text().and_then(|text| serde_json::from_str(&text).ok());
            Ok(ProducerState { epoch, seq, results })
        };
        self.first(statement, values![name, batch], state).await
    }

    pub async fn add_dead_letter(&self, letter: NewLetter) -> Result<()> {
        let statement = "insert into seqgate.dead_letters (source, source_key, reason, created_at, original)
            values ($1, $2, $3, $4, $5) on conflict do nothing";
        let mut values = values![&*letter.source, &*letter.key, &*letter.reason, clock::now()];
        values.push(Value::Bytes(letter.original));
        self.rows_of(statement, values).await.map(drop)
    }

    /// Oldest first. The page ends early once it holds 8 MiB.
    pub async fn dead_letters(&self, after: u64, most: u64) -> Result<Vec<DeadLetter>> {
        let statement =
            "select id, source, source_key, reason, original, created_at from seqgate.dead_letters
            where id in (select id from (
                select id, sum(length(original)) over (order by id) - length(original) as earlier
                from seqgate.dead_letters where id > $1 order by id limit $2) sized where earlier < 8388608)
            order by id";
        let letter = |row: &mut Row| {
            let (id, source, key, reason) = (row.count()?, row.text()?, row.text()?, row.text()?);
            Ok(DeadLetter { id, source, key, reason, fields: unpack(&row.bytes()?), created_at: row.int()? })
        };
        self.all(statement, values![after, most], letter).await
    }

    pub async fn count_dead_letters(&self) -> Result<u64> {
        let statement = "select count(*) from seqgate.dead_letters";
        Ok(self.first(statement, values![], Row::count).await?.unwrap_or(0))
    }

    pub async fn delete_dead_letter(&self, id: u64) -> Result<bool> {
        Ok(self.rows_of("delete from seqgate.dead_letters where id = $1 returning id", values![id]).await?
            > 0)
    }

    /// Drops up to `most` of those that are older than the newest `keep`, and returns how many.
    pub async fn trim_dead_letters(&self, keep: u64, most: u64) -> Result<u64> {
        let statement = "delete from seqgate.dead_letters where id in (
            select id from seqgate.dead_letters order by id desc limit $2 offset $1) returning id";
        self.rows_of(statement, values![keep, most]).await
    }

    /// Escalates what is due. No other node attempts it before `lease` has passed.
    pub async fn claim_deadlines(&self, lease: Millis, most: u64) -> Result<Vec<Due>> {
        let statement =
            "update seqgate.deadlines set state = 'escalated', attempts = attempts + 1, due_at = $2
            where (channel, seq) in (select channel, seq from seqgate.deadlines where due_at <= $1
                order by due_at limit $3 for update skip locked)
            returning channel, seq, mark, created_at, id, type, entity_id, payload, expired_at, attempts";
        let due = |row: &mut Row| {
            let (channel, seq, mark, created_at) =
                (row.parsed::<Channel>()?, row.count()?, row.parsed()?, row.int()?);
            let entry = Entry::encode(&Parts {
                channel: &channel,
                seq,
                mark,
                created_at,
                id: &row.text()?,
                kind: &row.text()?,
                entity_id: row.maybe_text().as_deref(),
                payload: &row.text()?,
                deadline: true,
            });
            Ok(Due { channel, entry, expired_at: row.int()?, attempts: row.count()? })
        };
        let now = clock::now();
        self.all(statement, values![now, now + lease, most], due).await
    }

    pub async fn postpone_deadline(&self, channel: &str, seq: u64, until: Millis) -> Result<()> {
        let statement =
            "update seqgate.deadlines set due_at = $3 where channel = $1 and seq = $2 and due_at is not null";
        self.rows_of(statement, values![channel, seq, until]).await.map(drop)
    }

    /// Drops receipts older than `cutoff`, and returns how many. Deadlines that still have a webhook
    /// to send stay, unless they were due before `abandoned`.
    pub async fn forget_deadlines(&self, cutoff: Millis, abandoned: Millis, most: u64) -> Result<u64> {
        let statement = "delete from seqgate.deadlines where (channel, seq) in (
            select channel, seq from seqgate.deadlines where created_at < $1 and (due_at is null or due_at < $2)
            order by created_at limit $3 for update skip locked) returning seq";
        self.rows_of(statement, values![cutoff, abandoned, most]).await
    }

    pub async fn receipt(&self, channel: &str, seq: u64) -> Result<Option<String>> {
        let statement = "select state from seqgate.deadlines where channel = $1 and seq = $2";
        self.first(statement, values![channel, seq], Row::text).await
    }

    /// Returns false if a newer one is there.
    pub async fn put_snapshot(&self, channel: &str, snapshot: &Snapshot) -> Result<bool> {
        let statement = "insert into seqgate.snapshots as s (channel, seq, payload, mark) values ($1, $2, $3, $4)
            on conflict (channel) do update set seq = excluded.seq, payload = excluded.payload, mark = excluded.mark
            where s.seq <= excluded.seq returning seq";
        let mut values = values![channel, snapshot.position.seq, &*snapshot.payload];
        values.push(Value::Text(snapshot.position.mark.map(|mark| mark.to_string())));
        Ok(self.rows_of(statement, values).await? > 0)
    }

    pub async fn snapshot_after(&self, channel: &str, seq: u64) -> Result<Option<Snapshot>> {
        let statement = "select seq, mark, payload from seqgate.snapshots where channel = $1 and seq > $2";
        let snapshot = |row: &mut Row| Ok(Snapshot { position: position(row)?, payload: row.text()? });
        self.first(statement, values![channel, seq], snapshot).await
    }

    pub async fn read_state(&self, channel: &str, user: &str) -> Result<ReadState> {
        let statement = "select version, spans from seqgate.read_state where channel = $1 and subject = $2";
        let state = |row: &mut Row| Ok(ReadState { version: row.count()?, spans: row.text()? });
        Ok(self.first(statement, values![channel, user], state).await?.unwrap_or_default())
    }

    /// Stores the state only if the one before it is still there.
    pub async fn replace_read_state(&self, channel: &str, user: &str, state: &ReadState) -> Result<bool> {
        let statement =
            "insert into seqgate.read_state as r (channel, subject, version, spans) values ($1, $2, $3, $4)
            on conflict (channel, subject) do update set version = excluded.version, spans = excluded.spans
            where r.version = excluded.version - 1 returning version";
        Ok(self.rows_of(statement, values![channel, user, state.version, &*state.spans]).await? > 0)
    }

    pub async fn revoke(&self, user: &str, at: Millis) -> Result<()> {
        let statement = "insert into seqgate.revocations as r (subject, revoked_at) values ($1, $2)
            on conflict (subject) do update set revoked_at = excluded.revoked_at where r.revoked_at < excluded.revoked_at";
        self.rows_of(statement, values![user, at]).await.map(drop)
    }

    pub async fn revocations(&self) -> Result<Vec<(String, Millis)>> {
        let statement = "select subject, revoked_at from seqgate.revocations";
        self.all(statement, values![], |row| Ok((row.text()?, row.int()?))).await
    }
}

fn position(row: &mut Row) -> Result<Position> {
    Ok(Position::stored(row.int()?, row.maybe_text().as_deref()))
}
