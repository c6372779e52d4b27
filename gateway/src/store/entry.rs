//! A stored event in its one wire form, encoded once and shared by every reader.

use std::{io::Write, str::FromStr};

use bytes::Bytes;
use seqgate_protocol::{Event, Mark};

use crate::clock::{self, Millis};

const PAYLOAD_KEY: &str = r#","payload":"#;

/// A place in a channel. The mark is `None` at seq 0, and where it is not known.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Position {
    pub seq: u64,
    pub mark: Option<Mark>,
}

impl Position {
    pub const START: Self = Self { seq: 0, mark: None };

    /// Past any head, and small enough for either store to add a page's length to.
    pub const NOWHERE: Self = Self { seq: 1 << 62, mark: None };

    /// The position that a client claims. Text that is no mark matches no event.
    pub fn claimed(seq: u64, mark: Option<&str>) -> Self {
        let mark = mark.filter(|text| seq > 0 && !text.is_empty());
        Self {
            seq: seq.min(Self::NOWHERE.seq),
            mark: mark.and_then(|text| text.parse().or(Mark::from_str("00000000")).ok()),
        }
    }

    pub(super) fn stored(seq: i64, mark: Option<&str>) -> Self {
        Self::claimed(seq as u64, mark)
    }
}

pub struct Parts<'a> {
    pub channel: &'a str,
    pub seq: u64,
    pub mark: Mark,
    pub id: &'a str,
    pub kind: &'a str,
    pub created_at: Millis,
    pub entity_id: Option<&'a str>,
    pub payload: &'a str,
    pub deadline: bool,
}

#[derive(Debug, Clone)]
pub struct Entry {
    pub seq: u64,
    pub mark: Mark,
    pub created_at: Millis,
    /// Whether an ack may have a deadline to settle.
    pub deadline: bool,
    pub text: Bytes,
    payload_at: u32,
}

impl Entry {
    pub fn encode(parts: &Parts) -> Self {
        let Parts { channel, seq, mark, id, kind, created_at, entity_id, payload, deadline } = *parts;
        let names = channel.len() + id.len() + kind.len() + entity_id.map_or(0, |id| id.len() + 14);
        let mut text = Vec::with_capacity(128 + names + payload.len());
        // Writing to a Vec cannot fail.
        let field = |text: &mut Vec<u8>, key: &str, value: &str| {
            text.extend_from_slice(key.as_bytes());
            let _ = serde_json::to_writer(text, value);
        };
        field(&mut text, r#"{"channel":"#, channel);
        let _ = write!(text, r#","seq":{seq},"mark":"{mark}""#);
        field(&mut text, r#","id":"#, id);
        field(&mut text, r#","type":"#, kind);
        let _ = write!(text, r#","createdAt":"{}""#, clock::iso(created_at));
        if let Some(entity_id) = entity_id {
            field(&mut text, r#","entityId":"#, entity_id);
        }
        let payload_at = text.len() as u32;
        text.extend_from_slice(PAYLOAD_KEY.as_bytes());
        text.extend_from_slice(payload.as_bytes());
        text.push(b'}');
        Self { seq, mark, created_at, deadline, text: text.into(), payload_at }
    }

    /// Reads back a frame from a buffer. The frame does not say whether it has a deadline, so it may.
    pub fn decode(text: &[u8], channel: &str) -> Option<Self> {
        let event = serde_json::from_slice::<Event>(text).ok().filter(|event| *event.channel == *channel)?;
        Some(Self::encode(&Parts {
            channel: &event.channel,
            seq: event.seq,
            mark: event.mark,
            id: &event.id,
            kind: &event.event_type,
            created_at: clock::of(humantime::parse_rfc3339(&event.created_at).ok()?),
            entity_id: event.entity_id.as_deref(),
            payload: event.payload.as_deref()?.get(),
            deadline: true,
        }))
    }

    pub fn position(&self) -> Position {
        Position { seq: self.seq, mark: Some(self.mark) }
    }

    /// The text without its closing brace and, for a hint, without its payload.
    pub fn unclosed(&self, hint: bool) -> &[u8] {
        &self.text[..if hint { self.payload_at as usize } else { self.text.len() - 1 }]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_has_one_form_and_survives_a_buffer() {
        let entry = Entry::encode(&Parts {
            channel: "user:\"42\"",
            seq: 7,
            mark: "k3Jx9aQ2".parse().unwrap(),
            id: "a",
            kind: "t",
            created_at: 123,
            entity_id: Some("e"),
            payload: r#"{"b": 1.10, "a":"\u0000"}"#,
            deadline: false,
        });
        let hint = r#"{"channel":"user:\"42\"","seq":7,"mark":"k3Jx9aQ2","id":"a","type":"t","createdAt":"1970-01-01T00:00:00.123Z","entityId":"e""#;
        assert_eq!(entry.unclosed(true), hint.as_bytes());
        assert_eq!(entry.text, format!(r#"{hint},"payload":{{"b": 1.10, "a":"\u0000"}}}}"#));
        assert_eq!(Entry::decode(&entry.text, "user:\"42\"").unwrap().text, entry.text);
    }
}
