//! Frames that a client sends.

use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::Value;

use crate::{Channel, ClientId};

/// The largest seq that both stores and JavaScript hold exactly.
pub const MAX_SEQ: u64 = (1 << 53) - 1;

/// One text message from a client. A `channel` that is left out means the token's own.
#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "camelCase")]
#[non_exhaustive]
pub enum ClientFrame {
    Hello(Hello),
    Subscribe(Subscribe),
    #[non_exhaustive]
    Ack {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        channel: Option<String>,
        #[serde(deserialize_with = "seq")]
        seq: u64,
    },
    #[non_exhaustive]
    Unsubscribe {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        channel: Option<String>,
    },
    #[non_exhaustive]
    Refresh {
        token: String,
    },
    Ping,
    Pong,
}

impl ClientFrame {
    /// Confirms the channel's events through `seq`.
    pub fn ack(channel: &Channel, seq: u64) -> Self {
        Self::Ack { channel: Some(channel.to_string()), seq }
    }

    pub fn unsubscribe(channel: &Channel) -> Self {
        Self::Unsubscribe { channel: Some(channel.to_string()) }
    }

    /// Replaces the connection's token.
    pub fn refresh(token: String) -> Self {
        Self::Refresh { token }
    }
}

/// The first frame. It has no `Debug`, which keeps the token out of logs.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Hello {
    #[serde(default)]
    pub token: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client_id: Option<ClientId>,
    #[serde(default, deserialize_with = "last_seq", skip_serializing_if = "Option::is_none")]
    pub last_seq: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_mark: Option<String>,
}

/// Asks for what follows `last_seq`, then for live events.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Subscribe {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub channel: Option<String>,
    #[serde(deserialize_with = "last_seq", skip_serializing_if = "Option::is_none")]
    pub last_seq: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_mark: Option<String>,
    #[serde(deserialize_with = "window", skip_serializing_if = "Option::is_none")]
    pub window: Option<u64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub hints: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub snapshot: bool,
}

/// Browser storage hands numbers back as strings, so digits in a string count too.
fn whole_number<'de, D: Deserializer<'de>>(input: D, field: &str) -> Result<Option<u64>, D::Error> {
    let number = match Value::deserialize(input)? {
        Value::Null => return Ok(None),
        Value::String(text) => text.trim().parse().ok(),
        other => other.as_f64().filter(|n| *n >= 0.0 && n.fract() == 0.0).map(|n| n as u64),
    };
    match number {
        Some(number) if number <= MAX_SEQ => Ok(Some(number)),
        _ => Err(de::Error::custom(format!("`{field}` must be a whole number from 0 to {MAX_SEQ}"))),
    }
}

fn last_seq<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    whole_number(input, "lastSeq")
}

fn window<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    whole_number(input, "window")
}

fn seq<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    whole_number(input, "seq")?.ok_or_else(|| de::Error::missing_field("seq"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn last_seq_of(value: &str) -> Result<Option<u64>, serde_json::Error> {
        serde_json::from_str::<Subscribe>(&format!(r#"{{"lastSeq":{value}}}"#)).map(|frame| frame.last_seq)
    }

    #[test]
    fn a_position_is_read_as_browsers_send_it() {
        for value in ["41", "41.0", r#""41""#] {
            assert_eq!(last_seq_of(value).unwrap(), Some(41));
        }
        assert_eq!(last_seq_of("null").unwrap(), None);
    }

    #[test]
    fn a_position_that_is_no_seq_is_refused_by_name() {
        for value in ["-1", "1.5", "1e30", r#""undefined""#, "[]"] {
            assert!(last_seq_of(value).unwrap_err().to_string().contains("`lastSeq`"));
        }
    }
}
