//! The index from a channel's seq to its row, written behind the commits.
//!
//! A commit appends its events to one end of one table. If it also indexed them, it would write and
//! sync one more page for each of its channels. So a channel's newest rows are listed in memory, and
//! filed in `places` several at a time. The list can always be made again from the events.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use parking_lot::RwLock;
use rusqlite::Connection;
use seqgate_protocol::Channel;

use crate::store::{Position, Result, sql::mismatch};

/// When a channel is filed.
#[derive(Clone, Copy)]
pub struct Pace {
    /// Once it has this many rows waiting.
    pub channel_rows: usize,
    /// Once the log has grown by this many rows since the first of them. That bounds the memory,
    /// and what a start has to read.
    pub log_rows: i64,
}

pub const PACE: Pace = Pace { channel_rows: 64, log_rows: 1 << 16 };

/// The rows of a channel's newest events, up to its head.
#[derive(Clone, Default)]
pub struct Recent {
    pub head: Position,
    pub rows: Vec<i64>,
}

impl Recent {
    /// Each seq with its row.
    pub fn places(&self) -> impl Iterator<Item = (u64, i64)> {
        (self.head.seq + 1 - self.rows.len() as u64..).zip(self.rows.iter().copied())
    }
}

/// The committed events that `places` lacks.
#[derive(Default)]
pub struct Unfiled(RwLock<HashMap<Channel, Recent>>);

impl Unfiled {
    /// A reader asks before it takes its snapshot. Then whatever has left this list is in the snapshot's `places`.
    pub fn of(&self, channel: &str) -> Recent {
        self.0.read().get(channel).cloned().unwrap_or_default()
    }

    pub fn head(&self, channel: &str) -> Option<Position> {
        self.0.read().get(channel).map(|recent| recent.head)
    }
}

/// What a transaction has filed. It counts once that is committed.
pub struct Filed {
    channels: Vec<Channel>,
    below: i64,
}

/// The writer's side. Its memory changes only after a commit.
pub struct Filer {
    pub unfiled: Arc<Unfiled>,
    /// The next event's row.
    pub next_row: i64,
    pace: Pace,
    /// The channels with unfiled rows, by the first of them.
    waiting: BTreeMap<i64, Channel>,
    /// Those that have reached [`Pace::channel_rows`].
    full: Vec<Channel>,
    /// What the table `filed` says.
    filed_below: i64,
}

impl Filer {
    pub fn open(connection: &Connection, pace: Pace) -> Result<Self> {
        let filed_below = connection.query_row("select below from filed", [], |row| row.get(0))?;
        let mut filer = Self {
            unfiled: Arc::default(),
            next_row: filed_below,
            pace,
            waiting: BTreeMap::new(),
            full: Vec::new(),
            filed_below,
        };
        filer.catch_up(connection).map(|()| filer)
    }

    /// Lists the events that the database has and this does not know of.
    pub fn catch_up(&mut self, connection: &Connection) -> Result<()> {
        let mut events = connection.prepare_cached(
            "select row, channel, seq, mark, type is not null
                and not exists (select 1 from places p where p.channel = e.channel and p.seq = e.seq)
            from events e where row >= ? order by row",
        )?;
        let mut events = events.query([self.next_row])?;
        while let Some(event) = events.next()? {
            let row = event.get(0)?;
            if event.get(4)? {
                let channel = event.get::<_, String>(1)?.parse().map_err(|_| mismatch())?;
                self.stored(
                    &channel,
                    Position::stored(event.get(2)?, Some(&event.get::<_, String>(3)?)),
                    [row],
                );
            }
            self.next_row = row + 1;
        }
        Ok(())
    }

    /// These committed rows hold the channel's next events, up to `head`.
    pub fn stored(&mut self, channel: &Channel, head: Position, rows: impl IntoIterator<Item = i64>) {
        let mut unfiled = self.unfiled.0.write();
        let recent = unfiled.entry(channel.clone()).or_default();
        let had = recent.rows.len();
        recent.head = head;
        recent.rows.extend(rows);
        if had == 0 {
            self.waiting.extend(recent.rows.first().map(|&first| (first, channel.clone())));
        }
        if (had + 1..=recent.rows.len()).contains(&self.pace.channel_rows) {
            self.full.push(channel.clone());
        }
    }

    /// Files the channels that are due. On average that is at most one for each event stored.
    pub fn file_due(&self, transaction: &Connection) -> Result<Filed> {
        let horizon = self.next_row - self.pace.log_rows;
        let old = self.waiting.range(..horizon).map(|(_, channel)| channel);
        let mut filed = self.file(transaction, old.chain(&self.full).cloned().collect())?;
        // It need not be exact, and each write of it is a page.
        if horizon > self.filed_below + self.pace.log_rows / 16 {
            transaction.prepare_cached("update filed set below = ?")?.execute([horizon])?;
            filed.below = horizon;
        }
        Ok(filed)
    }

    pub fn file(&self, transaction: &Connection, mut channels: Vec<Channel>) -> Result<Filed> {
        // In the index's order, neighbours share pages.
        channels.sort_unstable();
        channels.dedup();
        let unfiled = self.unfiled.0.read();
        for (channel, recent) in channels.iter().filter_map(|channel| unfiled.get_key_value(channel)) {
            let mut insert = transaction.prepare_cached("insert or ignore into places values (?, ?, ?)")?;
            for (seq, row) in recent.places() {
                insert.execute((&**channel, seq, row))?;
            }
        }
        Ok(Filed { channels, below: self.filed_below })
    }

    pub fn committed(&mut self, filed: &Filed) {
        let mut unfiled = self.unfiled.0.write();
        for recent in filed.channels.iter().filter_map(|channel| unfiled.remove(channel)) {
            recent.rows.first().and_then(|first| self.waiting.remove(first));
        }
        self.full.retain(|channel| unfiled.contains_key(channel));
        self.filed_below = filed.below;
    }
}
