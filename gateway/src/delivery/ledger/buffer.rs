//! A subscription's two keys in Redis: a hash with its position, and a sorted set of unacked frames.
//!
//! Clients' records must open in later releases, so the keys and their fields must not change.

use std::{sync::LazyLock, time::Duration};

use base64::prelude::*;
use redis::{RedisResult, Script, ScriptInvocation, cmd};
use sha2::{Digest, Sha256};

use super::{
    Key, Progress,
    slot::{Slot, Write},
};
use crate::store::{
    Entry, Position,
    redis::{Link, Redis},
};

static WRITE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/write.lua")));
static ACK: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/ack.lua")));
static RECORD: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/record.lua")));
static RUN: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/run.lua")));

pub struct Record {
    pub owner: u64,
    pub age: Duration,
    pub progress: Progress,
}

pub struct Written {
    /// Whether the record was this subscription's own already.
    pub intact: bool,
    /// What the record's previous owner was sent and did not ack.
    pub carried: (u64, u64),
    pub acked: Position,
}

pub struct Buffers {
    reads: Link,
    /// Apart from the reads, which must not wait behind megabytes of frames.
    writes: Link,
    ttl: Duration,
    max_buffered: u64,
}

impl Buffers {
    pub fn new(redis: &Redis, ttl: Duration, max_buffered: u64) -> Self {
        Self { reads: redis.link(), writes: redis.link(), ttl, max_buffered }
    }

    /// `None` if a newer subscription owns the record.
    pub async fn write(&self, slot: &Slot, write: &Write, entries: &[Entry]) -> RedisResult<Option<Written>> {
        let Progress { acked, base, sent } = write.progress;
        let mut script = on_keys(&WRITE, &slot.key);
        script.arg((
            slot.owner,
            slot.began.elapsed().as_millis() as u64,
            self.ttl.as_millis() as u64,
            self.max_buffered,
        ));
        script.arg((
            acked.seq,
            mark_text(&acked),
            base,
            sent,
            write.reset,
            entries.first().map_or(0, |first| first.seq),
        ));
        entries.iter().for_each(|entry| _ = script.arg(&entry.text[..]));
        let reply: Option<(bool, u64, u64, u64, String)> = self.writes.invoke(&script).await?;
        Ok(reply.map(|(intact, base, sent, seq, mark)| Written {
            intact,
            carried: (base, sent),
            acked: Position::claimed(seq, Some(&mark)),
        }))
    }

    pub async fn ack(&self, key: &Key, acked: Position) -> RedisResult<()> {
        self.reads.invoke(on_keys(&ACK, key).arg((acked.seq, mark_text(&acked)))).await
    }

    pub async fn record(&self, key: &Key) -> RedisResult<Option<Record>> {
        let reply: Option<(u64, u64, u64, String, u64, u64)> =
            self.reads.invoke(&on_keys(&RECORD, key)).await?;
        Ok(reply.map(|(owner, age, seq, mark, base, sent)| Record {
            owner,
            age: Duration::from_millis(age),
            progress: Progress { acked: Position::claimed(seq, Some(&mark)), base, sent },
        }))
    }

    pub async fn erase(&self, channel: &str, through: u64) -> RedisResult<()> {
        let literal: String = channel
            .chars()
            .flat_map(|letter| ['\\', letter].into_iter().skip(usize::from(!letter.is_ascii())))
            .collect();
        for key in self.writes.keys(&format!("seqgate:buffer:*:{literal}")).await? {
            // The pattern also matches longer channels that end the same way.
            let first: Vec<Vec<u8>> = self.writes.query(cmd("ZRANGE").arg((&key, 0, 0))).await?;
            if first.first().is_some_and(|frame| Entry::decode(frame, channel).is_some()) {
                self.writes.query::<()>(cmd("ZREMRANGEBYSCORE").arg((&key, "-inf", through))).await?;
            }
        }
        Ok(())
    }

    /// The frames that follow `after`, as far as they have no hole.
    pub async fn run(&self, key: &Key, after: u64, most: u64) -> RedisResult<Vec<Entry>> {
        let frames: Vec<Vec<u8>> = self.reads.invoke(on_keys(&RUN, key).arg((after, most))).await?;
        let next = |(frame, seq): (&Vec<u8>, u64)| {
            Entry::decode(frame, &key.channel).filter(|entry| entry.seq == seq)
        };
        Ok(frames.iter().zip(after + 1..).map_while(next).collect())
    }
}

fn mark_text(position: &Position) -> &str {
    position.mark.as_ref().map_or("", |mark| mark.as_str())
}

/// The tag puts both keys in one Cluster slot, and keeps apart names that differ only in where
/// their colons fall.
fn on_keys<'a>(script: &'a Script, key: &Key) -> ScriptInvocation<'a> {
    let Key { user, client, channel } = key;
    let tag = BASE64_URL_SAFE_NO_PAD.encode(&Sha256::digest(format!("{user}\0{client}\0{channel}"))[..15]);
    let mut invocation = script.key(format!("seqgate:position:{{{tag}}}:{client}:{channel}"));
    invocation.key(format!("seqgate:buffer:{{{tag}}}:{client}:{channel}"));
    invocation
}
