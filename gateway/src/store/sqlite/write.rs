//! Writes to the embedded log. Only the writer's thread runs them.

use std::sync::Arc;

use rusqlite::{Connection, params};
use seqgate_protocol::Channel;

use super::{
    places::{Filer, Pace, Recent, Unfiled},
    read::{self, Ends},
};
use crate::{
    clock::Millis,
    store::{
        Appended, Commit, Known, NewEvent, Outcome, Position, ProducerBatch, Result, SeqRange, sql::mismatch,
    },
};

pub struct Writer {
    pub connection: Connection,
    filer: Filer,
    /// Set by a commit that failed, which may have reached the disk all the same.
    in_doubt: bool,
    appended_lately: bool,
}

impl Writer {
    pub fn new(connection: Connection, pace: Pace) -> Result<Self> {
        connection.execute_batch(
            "pragma secure_delete = on; pragma cache_size = -2048;
            pragma wal_autocheckpoint = 8000; pragma journal_size_limit = 67108864",
        )?;
        let filer = Filer::open(&connection, pace)?;
        Ok(Self { connection, filer, in_doubt: false, appended_lately: false })
    }

    pub fn unfiled(&self) -> Arc<Unfiled> {
        self.filer.unfiled.clone()
    }

    /// A checkpoint lets the journal start again at its beginning, and syncing a file that does not
    /// grow is about twice as fast. Once the commits have stopped, the page cache is given back.
    pub fn tidy(&mut self) {
        let busy = std::mem::take(&mut self.appended_lately);
        let _ = self.connection.execute_batch(if busy {
            "pragma wal_checkpoint(passive)"
        } else {
            "pragma shrink_memory"
        });
    }

    pub fn append(&mut self, commit: &Commit) -> Result<Appended> {
        self.appended_lately = true;
        self.clear_doubt()?;
        let appended = self.try_append(commit);
        self.in_doubt = appended.is_err();
        appended
    }

    fn clear_doubt(&mut self) -> Result<()> {
        if self.in_doubt {
            self.filer.catch_up(&self.connection)?;
            self.in_doubt = false;
        }
        Ok(())
    }

    fn try_append(&mut self, commit: &Commit) -> Result<Appended> {
        let transaction = self.connection.transaction()?;
        let head = |channel: &Channel| match self.filer.unfiled.head(channel) {
            Some(head) => Ok(head),
            None => open_channel(&transaction, channel, commit.at),
        };
        let heads = commit.runs().map(|(channel, _)| head(channel)).collect::<Result<Vec<_>>>()?;
        let first_row = self.filer.next_row;
        let known = insert_events(&transaction, commit, &commit.seqs(&heads), first_row)?;
        if !known.is_empty() {
            return Ok(Appended::Known(known));
        }
        for batch in &commit.batches {
            if !advance_producer(&transaction, batch)? {
                return Ok(Appended::Stale);
            }
        }
        for letter in &commit.letters {
            let insert = "insert into dead_letters (source, source_key, reason, original, created_at)
                values (?, ?, ?, ?, ?) on conflict do nothing";
            let values = (&letter.source, &letter.key, &letter.reason, &letter.original, commit.at);
            transaction.prepare_cached(insert)?.execute(values)?;
        }
        let filed = self.filer.file_due(&transaction)?;
        transaction.commit()?;
        self.filer.committed(&filed);
        self.filer.next_row += commit.events.len() as i64;
        for ((channel, places), before) in commit.runs().zip(&heads) {
            let head = Position { seq: before.seq + places.len() as u64, mark: Some(commit.mark) };
            self.filer.stored(channel, head, places.iter().map(|&place| first_row + place as i64));
        }
        Ok(Appended::Stored(heads))
    }

    pub fn expire(&mut self, cutoff: Millis, keep_ids: bool, most: u64) -> Result<u64> {
        self.clear_doubt()?;
        let transaction = self.connection.transaction()?;
        let channels: Vec<String> = transaction
            .prepare_cached("select name from channels where oldest_at < ? order by oldest_at limit 100")?
            .query_map([cutoff], |row| row.get(0))?
            .collect::<rusqlite::Result<_>>()?;
        let names = channels.iter().map(|name| name.parse().map_err(|_| mismatch()));
        let filed = self.filer.file(&transaction, names.collect::<Result<_>>()?)?;
        let mut removed = 0;
        for channel in &channels {
            let Ends { floor, head } = read::ends(&transaction, channel, &Recent::default())?;
            let last_old = "select coalesce((select p.seq - 1 from places p cross join events e using (row)
                where p.channel = ?1 and p.seq > ?2 and p.seq <= ?3 and created_at >= ?4 order by p.seq limit 1), ?3)";
            let values = (channel, floor.seq, head.seq.min(floor.seq + most - removed), cutoff);
            let last: u64 = transaction.prepare_cached(last_old)?.query_row(values, |row| row.get(0))?;
            raise_floor(&transaction, channel, floor.seq, last, keep_ids)?;
            removed += last - floor.seq;
            if removed >= most {
                break;
            }
        }
        transaction.commit()?;
        self.filer.committed(&filed);
        Ok(removed)
    }

    pub fn erase(&mut self, channel: &Channel, through: u64, most: u64) -> Result<u64> {
        let floor = self.erase_batch(channel, through, most)?;
        // The bytes go too: `secure_delete` zeroes freed space, and this empties the journal that had them.
        self.connection.execute_batch("pragma wal_checkpoint(truncate)")?;
        Ok(floor)
    }

    fn erase_batch(&mut self, channel: &Channel, through: u64, most: u64) -> Result<u64> {
        self.clear_doubt()?;
        let transaction = self.connection.transaction()?;
        let filed = self.filer.file(&transaction, vec![channel.clone()])?;
        let Ends { floor, head } = read::ends(&transaction, channel, &Recent::default())?;
        let last = through.min(head.seq).min(floor.seq + most).max(floor.seq);
        if last > floor.seq {
            raise_floor(&transaction, channel, floor.seq, last, true)?;
        }
        transaction.execute(
            "delete from deadlines where channel = ? and seq <= ? and due_at is not null",
            (&**channel, last),
        )?;
        transaction.execute("delete from snapshots where channel = ? and seq <= ?", (&**channel, through))?;
        transaction.commit()?;
        self.filer.committed(&filed);
        Ok(last)
    }

    pub fn finish_deadlines(&mut self, ranges: &[SeqRange], outcome: Outcome) -> Result<()> {
        let (from, to) = match outcome {
            Outcome::Acked => ("pending", "acked"),
            Outcome::Escalated => ("escalated", "escalated"),
        };
        let finish =
            "update deadlines set state = ?, due_at = null, type = null, entity_id = null, payload = null
            where channel = ? and seq > ? and seq <= ? and state = ?";
        let transaction = self.connection.transaction()?;
        for range in ranges {
            transaction.prepare_cached(finish)?.execute((
                to,
                &*range.channel,
                range.after,
                range.through,
                from,
            ))?;
        }
        Ok(transaction.commit()?)
    }
}

/// Returns the head of a channel that has no unfiled rows, and is about to get an event.
fn open_channel(connection: &Connection, channel: &str, now: Millis) -> Result<Position> {
    let Ends { floor, head } = read::ends(connection, channel, &Recent::default())?;
    if head.seq == floor.seq {
        let first =
            "insert into channels (name, oldest_at) values (?1, ?2) on conflict do update set oldest_at = ?2";
        connection.prepare_cached(first)?.execute((channel, now))?;
    }
    Ok(head)
}

/// Returns the events whose ids the log already has.
fn insert_events(
    connection: &Connection,
    commit: &Commit,
    seqs: &[u64],
    first_row: i64,
) -> Result<Vec<(usize, Known)>> {
    let mut insert = connection.prepare_cached(
        "insert into events (row, channel, seq, id, mark, created_at, type, entity_id, payload, fingerprint, deadline)
        values (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) on conflict (id, channel) do nothing",
    )?;
    let mut known = Vec::new();
    for (place, (event, seq)) in commit.events.iter().zip(seqs).enumerate() {
        let NewEvent { channel, id, kind, entity_id, payload, fingerprint, ack_within } = event;
        let (channel, id, kind, entity_id) = (&**channel, &**id, &**kind, entity_id.as_deref());
        let (row, mark, at, deadline) =
            (first_row + place as i64, commit.mark.as_str(), commit.at, ack_within.is_some());
        let values =
            params![row, channel, seq, id, mark, at, kind, entity_id, payload, fingerprint, deadline];
        if insert.execute(values)? == 0 {
            let mut first = connection
                .prepare_cached("select seq, fingerprint from events where id = ? and channel = ?")?;
            let first = first
                .query_row((id, channel), |row| Ok(Known { seq: row.get(0)?, fingerprint: row.get(1)? }))?;
            known.push((place, first));
        } else if let Some(within) = ack_within {
            let deadline = "insert into deadlines (channel, seq, id, mark, created_at, type, entity_id, payload, due_at, expired_at)
                values (?, ?, ?, ?, ?, ?, ?, ?, ?9, ?9)";
            connection.prepare_cached(deadline)?.execute((
                channel,
                seq,
                id,
                mark,
                at,
                kind,
                entity_id,
                payload,
                at + within,
            ))?;
        }
    }
    Ok(known)
}

fn advance_producer(connection: &Connection, batch: &ProducerBatch) -> Result<bool> {
    let advance = "update producers set seq = ?3, checkpoint = coalesce(?4, checkpoint)
        where name = ?1 and epoch = ?2 and seq = ?3 - 1";
    if connection.prepare_cached(advance)?.execute((
        &batch.name,
        batch.epoch,
        batch.seq,
        &batch.checkpoint,
    ))? == 0
    {
        return Ok(false);
    }
    let forget = "delete from producer_batches where name = ?1 and seq not between ?2 - 4 and ?2 - 1";
    connection.prepare_cached(forget)?.execute((&batch.name, batch.seq))?;
    let remember = "insert into producer_batches select ?1, ?2, json_group_array(json_array(value ->> 0, value ->> 1,
        (select seq from events where id = k.value ->> 1 and channel = k.value ->> 0)) order by key) from json_each(?3) k";
    connection.prepare_cached(remember)?.execute((
        &batch.name,
        batch.seq,
        serde_json::json!(batch.events).to_string(),
    ))?;
    Ok(true)
}

/// The channel must have been filed.
fn raise_floor(connection: &Connection, channel: &str, from: u64, to: u64, keep_ids: bool) -> Result<()> {
    let raise = "update channels set floor = ?2,
        floor_mark = (select mark from events where row = (select row from places where channel = ?1 and seq = ?2)),
        oldest_at = (select created_at from events
            where row = (select row from places where channel = ?1 and seq = ?2 + 1))
        where name = ?1";
    connection.prepare_cached(raise)?.execute((channel, to))?;
    let remove = if keep_ids {
        "update events set type = null, entity_id = null, payload = null
        where row in (select row from places where channel = ? and seq > ? and seq <= ?)"
    } else {
        "delete from events where row in (select row from places where channel = ? and seq > ? and seq <= ?)"
    };
    connection.prepare_cached(remove)?.execute((channel, from, to))?;
    connection.prepare_cached("delete from places where channel = ? and seq <= ?")?.execute((channel, to))?;
    Ok(())
}
