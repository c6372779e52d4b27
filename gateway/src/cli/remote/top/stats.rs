//! The answer of `GET /admin/stats`, as far as `top` shows it.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer};
use serde_json::Value;

use crate::cli::remote::terminal::printable;

/// Text from the gateway. It is made printable as it is read, so no screen can forget to.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Text(pub String);

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Ok(Self(match Value::deserialize(input)? {
            Value::String(text) => printable(&text),
            other => printable(&other.to_string()),
        }))
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Stats {
    pub version: Text,
    pub node: Text,
    pub uptime_seconds: f64,
    pub store: Store,
    pub redis: Option<Redis>,
    pub nodes: Vec<Node>,
    pub connections: u64,
    pub subscriptions: u64,
    pub unacked: u64,
    pub memory_bytes: u64,
    pub totals: Totals,
    pub duplicate_rate: f64,
    pub retained_ids: u64,
    pub dead_letters: u64,
    pub outbox: Outbox,
    pub streams: Vec<Stream>,
    pub alerts: Vec<Alert>,
    pub settings: BTreeMap<Text, Text>,
}

#[derive(Deserialize)]
pub struct Store {
    pub kind: Text,
    pub up: bool,
}

#[derive(Deserialize)]
pub struct Redis {
    pub up: bool,
}

#[derive(Deserialize)]
pub struct Node {
    pub name: Text,
    pub connections: u64,
}

#[derive(Deserialize, Clone, Copy)]
pub struct Totals {
    pub published: u64,
    pub sent: u64,
    pub acked: u64,
    pub gaps: u64,
    pub resets: u64,
    pub requests: u64,
    pub errors: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Outbox {
    pub unprocessed: u64,
    pub oldest_age_seconds: Option<f64>,
}

#[derive(Deserialize)]
pub struct Stream {
    pub name: Text,
    pub lag: u64,
    pub pending: u64,
}

#[derive(Deserialize)]
pub struct Alert {
    pub name: Text,
    pub message: Text,
}

#[cfg(test)]
pub fn sample(uptime_seconds: u64, published: u64, text: &str) -> Stats {
    serde_json::from_value(serde_json::json!({
        "version": text, "node": text, "uptimeSeconds": uptime_seconds, "store": {"kind": text, "up": true},
        "redis": {"up": false}, "nodes": [{"name": text, "connections": 2}], "connections": 2,
        "subscriptions": 3, "unacked": 4, "memoryBytes": 5, "duplicateRate": 0.25, "retainedIds": 6,
        "totals": {
            "published": published, "duplicates": 1, "sent": 0, "acked": 0,
            "gaps": 0, "resets": 0, "requests": 9, "errors": 1,
        },
        "deadLetters": 7, "outbox": {"unprocessed": 8, "oldestAgeSeconds": 61.5},
        "streams": [{"name": text, "lag": 1, "pending": 2}],
        "alerts": [{"name": text, "message": text}], "settings": {text: text},
    }))
    .unwrap()
}
