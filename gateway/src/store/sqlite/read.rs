//! Reads of the embedded log. The caller holds a transaction, so that each sees one snapshot, and
//! took the channel's unfiled rows before it began.

use rusqlite::{Connection, OptionalExtension, Row};

use super::places::Recent;
use crate::store::{Entry, Page, Parts, Position, Read, Result, sql::mismatch};

#[derive(Clone, Copy, Default)]
pub struct Ends {
    pub floor: Position,
    pub head: Position,
}

fn text<'a>(row: &'a Row, place: usize) -> rusqlite::Result<Option<&'a str>> {
    Ok(row.get_ref(place)?.as_str_or_null()?)
}

fn position(row: &Row) -> rusqlite::Result<Position> {
    Ok(Position::stored(row.get(0)?, text(row, 1)?))
}

fn place(row: &Row) -> rusqlite::Result<(u64, i64)> {
    row.try_into()
}

pub fn ends(connection: &Connection, channel: &str, recent: &Recent) -> Result<Ends> {
    let mut floor = connection.prepare_cached("select floor, floor_mark from channels where name = ?")?;
    let Some(floor) = floor.query_row([channel], position).optional()? else {
        return Ok(Ends::default());
    };
    let filed = "select seq, row from places where channel = ? order by seq desc limit 1";
    let filed = connection.prepare_cached(filed)?.query_row([channel], place).optional()?;
    let head = match filed {
        Some((seq, row)) if seq > recent.head.seq.max(floor.seq) => {
            let mut event = connection.prepare_cached("select seq, mark from events where row = ?")?;
            event.query_row([row], position)?
        }
        _ if recent.head.seq > floor.seq => recent.head,
        _ => floor,
    };
    Ok(Ends { floor, head })
}

/// The rows of the events from `first` to `last`, in order.
fn rows(connection: &Connection, channel: &str, recent: &Recent, first: u64, last: u64) -> Result<Vec<i64>> {
    let filed = "select seq, row from places where channel = ? and seq between ? and ? order by seq";
    let mut filed = connection.prepare_cached(filed)?;
    let mut places = filed.query_map((channel, first, last), place)?.collect::<rusqlite::Result<Vec<_>>>()?;
    let rest = places.last().map_or(first, |(seq, _)| seq + 1)..=last;
    places.extend(recent.places().filter(|(seq, _)| rest.contains(seq)));
    Ok(places.into_iter().map(|(_, row)| row).collect())
}

pub fn page(connection: &Connection, read: &Read, recent: &Recent, mut bytes: usize) -> Result<Page> {
    let Ends { floor, head } = ends(connection, &read.channel, recent)?;
    let mut page = Page { head, floor, ..Page::default() };
    if read.after >= head.seq {
        return Ok(page);
    }
    let mut events = connection.prepare_cached(
        "select seq, mark, id, type, entity_id, payload, created_at, deadline from events where row = ?",
    )?;
    // The first row is the event at `after` itself, for its mark, if that is still retained.
    let (first, last) = (read.after.max(floor.seq + 1), read.after.max(floor.seq) + read.limit);
    for row in rows(connection, &read.channel, recent, first, last)? {
        let mut found = events.query([row])?;
        let row = found.next()?.ok_or_else(mismatch)?;
        let at = position(row)?;
        if at.seq == read.after {
            page.after = at;
            continue;
        }
        let required = |place| text(row, place)?.ok_or_else(mismatch);
        let payload = required(5)?;
        page.entries.push(Entry::encode(&Parts {
            channel: &read.channel,
            seq: at.seq,
            mark: at.mark.ok_or_else(mismatch)?,
            id: required(2)?,
            kind: required(3)?,
            entity_id: text(row, 4)?,
            payload,
            created_at: row.get(6)?,
            deadline: row.get(7)?,
        }));
        bytes = bytes.saturating_sub(payload.len());
        if bytes == 0 {
            break;
        }
    }
    Ok(page)
}
