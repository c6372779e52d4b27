//! Frames that the gateway sends.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{Channel, ClientId, ErrorCode, EventId, EventType, Mark};

/// One text message from the gateway.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum ServerFrame {
    Event(Event),
    Snapshot(Snapshot),
    Control(Control),
}

impl ServerFrame {
    /// Reads a frame. A payload keeps its text, which serde's tagged enums cannot do.
    pub fn parse(text: &str) -> Result<Self, serde_json::Error> {
        #[derive(Deserialize)]
        struct Tag<'a> {
            #[serde(rename = "type", borrow)]
            kind: Cow<'a, str>,
        }
        match &*serde_json::from_str::<Tag>(text)?.kind {
            "$snapshot" => serde_json::from_str(text).map(Self::Snapshot),
            kind if kind.starts_with('$') => serde_json::from_str(text).map(Self::Control),
            _ => serde_json::from_str(text).map(Self::Event),
        }
    }
}

/// A stored event.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Event {
    pub channel: Channel,
    pub seq: u64,
    pub mark: Mark,
    pub id: EventId,
    #[serde(rename = "type")]
    pub event_type: EventType,
    /// RFC 3339, in UTC.
    pub created_at: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub entity_id: Option<String>,
    /// The text that was published. `None` in a hint.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub payload: Option<Box<RawValue>>,
}

fn present<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Box::<RawValue>::deserialize(input).map(Some)
}

/// A channel's state as of a seq.
#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Snapshot {
    pub channel: Channel,
    pub as_of: u64,
    pub mark: Option<Mark>,
    pub payload: Box<RawValue>,
}

/// A frame that carries no payload.
#[derive(Debug, Clone, Deserialize)]
#[serde(tag = "type")]
#[non_exhaustive]
pub enum Control {
    #[serde(rename = "$welcome")]
    Welcome(Welcome),
    #[serde(rename = "$subscribed")]
    Subscribed(Subscribed),
    #[serde(rename = "$unsubscribed")]
    #[non_exhaustive]
    Unsubscribed { channel: Channel },
    #[serde(rename = "$gap")]
    Gap(Gap),
    #[serde(rename = "$reset")]
    #[non_exhaustive]
    Reset { channel: Channel },
    #[serde(rename = "$refreshed", rename_all = "camelCase")]
    #[non_exhaustive]
    Refreshed { expires_at: Option<String> },
    #[serde(rename = "$read")]
    Read(ReadChange),
    #[serde(rename = "$error")]
    Error(Failure),
    #[serde(rename = "$ping")]
    Ping,
    #[serde(rename = "$pong")]
    Pong,
    /// A frame that this version does not know, and ignores.
    #[serde(other)]
    Unknown,
}

/// The answer to `hello`. `user` and `expires_at` are `None` for an API key.
#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Welcome {
    pub user: Option<String>,
    pub client_id: ClientId,
    /// Seconds between `$ping` frames.
    pub heartbeat: f64,
    pub expires_at: Option<String>,
}

/// Delivery starts after `since`.
#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Subscribed {
    pub channel: Channel,
    pub head: u64,
    pub since: u64,
    pub since_mark: Option<Mark>,
    pub resumed: bool,
}

/// The events `from..=to` are no longer retained.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct Gap {
    pub channel: Channel,
    pub from: u64,
    pub to: u64,
}

/// The user marked events as read or unread. `unread` counts up to `head`.
#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ReadChange {
    pub channel: Channel,
    pub read: bool,
    #[serde(default)]
    pub seqs: Vec<u64>,
    pub up_to: Option<u64>,
    pub read_at: Option<String>,
    pub unread: u64,
    pub head: u64,
    pub version: u64,
}

/// With a `channel`, only that subscription failed. Otherwise a close follows.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct Failure {
    pub code: ErrorCode,
    pub message: String,
    pub retryable: bool,
    pub channel: Option<String>,
}
