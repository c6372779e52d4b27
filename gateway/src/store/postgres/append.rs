//! Hands a commit to `seqgate.append` as one array for each column.

use base64::prelude::*;
use serde_json::json;
use sqlx::Row;

use super::pool::Pool;
use crate::store::{Appended, Commit, Known, NewEvent, Position, Result};

const STATEMENT: &str = "select * from seqgate.append(
    $1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15::jsonb, $16::jsonb)";

pub async fn run(pool: &Pool, commit: &Commit) -> Result<Appended> {
    let (names, counts): (Vec<&str>, Vec<i64>) =
        commit.runs().map(|(channel, places)| (&**channel, places.len() as i64)).unzip();
    // An event's seq is its channel's new head, less the events of that channel that follow it.
    let mut slots = vec![0_i32; commit.events.len()];
    let mut behind = vec![0_i64; commit.events.len()];
    for ((_, places), slot) in commit.runs().zip(1..) {
        for (&place, following) in places.iter().rev().zip(0..) {
            (slots[place], behind[place]) = (slot, following);
        }
    }
    let batches = (!commit.batches.is_empty()).then(|| json!(commit.batches).to_string());
    let letters = commit.letters.iter().map(|letter| {
        let original = BASE64_STANDARD.encode(&letter.original);
        json!({ "source": letter.source, "key": letter.key, "reason": letter.reason, "original": original })
    });
    let letters = (!commit.letters.is_empty()).then(|| serde_json::Value::from_iter(letters).to_string());

    let query = || {
        sqlx::query(STATEMENT)
            .bind(commit.mark.as_str())
            .bind(commit.at)
            .bind(&names)
            .bind(&counts)
            .bind(&slots)
            .bind(&behind)
            .bind(column(commit, |event| &*event.id))
            .bind(column(commit, |event| &*event.kind))
            .bind(column(commit, |event| event.entity_id.as_deref()))
            .bind(column(commit, |event| &*event.payload))
            .bind(column(commit, |event| event.fingerprint))
            .bind(column(commit, |event| event.ack_within.unwrap_or(0)))
            .bind(column(commit, |event| &*event.channel))
            .bind(&commit.outbox)
            .bind(&batches)
            .bind(&letters)
    };
    let (mut heads, mut known) = (Vec::with_capacity(names.len()), Vec::new());
    for row in pool.rows(query).await? {
        match row.try_get(0)? {
            "head" => heads.push(Position::stored(row.try_get(2)?, row.try_get(3)?)),
            "known" => {
                let (place, seq): (i64, i64) = (row.try_get(1)?, row.try_get(2)?);
                known.push((place as usize - 1, Known { seq: seq as u64, fingerprint: row.try_get(4)? }));
            }
            _ => return Ok(Appended::Stale),
        }
    }
    Ok(if known.is_empty() { Appended::Stored(heads) } else { Appended::Known(known) })
}

fn column<'a, T>(commit: &'a Commit, value: impl Fn(&'a NewEvent) -> T) -> Vec<T> {
    commit.events.iter().map(value).collect()
}
