//! The one form that a stored event has on every transport.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{Channel, EventId, EventType, Mark};

/// A stored event.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Event {
    /// Where it was published.
    pub channel: Channel,
    /// Counts the channel's events from 1, with no holes.
    pub seq: u64,
    /// The token of the commit that stored it.
    pub mark: Mark,
    /// Its idempotency key.
    pub id: EventId,
    /// What happened, such as `order.confirmed`.
    #[serde(rename = "type")]
    pub event_type: EventType,
    /// RFC 3339, in UTC.
    pub created_at: String,
    /// What a hint of it points to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub entity_id: Option<String>,
    /// The text that was published. `None` in a hint.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub payload: Option<Box<RawValue>>,
}

/// Keeps a payload of `null` apart from none.
fn present<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Box::<RawValue>::deserialize(input).map(Some)
}
