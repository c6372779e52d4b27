//! The gateway's frames, as far as the client acts on them.

use std::borrow::Cow;

use seqgate_protocol::{Channel, ErrorCode, Event, Mark};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::{Error, ReadChange};

pub(super) enum ServerFrame {
    Event(Event),
    Snapshot(Snapshot),
    Control(Control),
}

impl ServerFrame {
    /// A payload keeps its text, which serde's tagged enums cannot do.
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

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Snapshot {
    pub channel: Channel,
    pub as_of: u64,
    pub mark: Option<Mark>,
    pub payload: Box<RawValue>,
}

/// A frame that carries no payload.
#[derive(Deserialize)]
#[serde(tag = "type", rename_all_fields = "camelCase")]
pub(super) enum Control {
    /// `heartbeat` is the seconds between `$ping` frames.
    #[serde(rename = "$welcome")]
    Welcome { heartbeat: f64 },
    #[serde(rename = "$subscribed")]
    Subscribed { channel: Channel, head: u64, since: u64, since_mark: Option<Mark>, resumed: bool },
    #[serde(rename = "$gap")]
    Gap { channel: Channel, from: u64, to: u64 },
    #[serde(rename = "$reset")]
    Reset { channel: Channel },
    #[serde(rename = "$read")]
    Read(ReadChange),
    #[serde(rename = "$error")]
    Error(Failure),
    #[serde(rename = "$ping")]
    Ping,
    #[serde(rename = "$pong")]
    Pong,
    #[serde(other)]
    Ignored,
}

/// With a `channel`, only that subscription failed. Otherwise a close follows.
#[derive(Deserialize)]
pub(super) struct Failure {
    code: ErrorCode,
    message: String,
    pub retryable: bool,
    pub channel: Option<String>,
}

impl From<Failure> for Error {
    fn from(Failure { code, message, retryable, .. }: Failure) -> Self {
        Self::Refused { code, message, retryable, retry_after: None }
    }
}
