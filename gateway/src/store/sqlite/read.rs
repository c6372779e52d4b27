//! Reads of the embedded log. The caller holds a transaction, so that each sees one snapshot.

use rusqlite::{Connection, OptionalExtension, Row};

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

pub fn ends(connection: &Connection, channel: &str) -> Result<Ends> {
    let mut floor = connection.prepare_cached("select floor, floor_mark from channels where name = ?")?;
    let Some(floor) = floor.query_row([channel], position).optional()? else {
        return Ok(Ends::default());
    };
    let last = "select seq, mark from events where channel = ? and seq > ? order by seq desc limit 1";
    let last = connection.prepare_cached(last)?.query_row((channel, floor.seq), position).optional()?;
    Ok(Ends { floor, head: last.unwrap_or(floor) })
}

pub fn page(connection: &Connection, read: &Read, mut bytes: usize) -> Result<Page> {
    let Ends { floor, head } = ends(connection, &read.channel)?;
    let mut page = Page { head, floor, ..Page::default() };
    if read.after >= head.seq {
        return Ok(page);
    }
    // The first row is the event at `after` itself, for its mark, if that is still retained.
    let mut events = connection.prepare_cached(
        "select seq, mark, id, type, entity_id, payload, created_at, deadline from events
        where channel = ? and seq between ? and ? order by seq",
    )?;
    let (first, last) = (read.after.max(floor.seq + 1), read.after.max(floor.seq) + read.limit);
    let mut rows = events.query((&*read.channel, first, last))?;
    while let Some(row) = rows.next()? {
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
