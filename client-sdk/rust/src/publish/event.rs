//! An event on its way to the gateway.

use std::time::Duration;

use seqgate_protocol::{Channel, EventId, EventType};
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use super::ids;
use crate::Error;

/// An event to publish. It has an id from the start, so publishing one value twice stores it once.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct NewEvent {
    channel: Channel,
    #[serde(rename = "type")]
    event_type: EventType,
    id: EventId,
    #[serde(skip_serializing_if = "Option::is_none")]
    entity_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ack_within: Option<f64>,
    payload: Box<RawValue>,
}

impl NewEvent {
    /// An event with a random id. A [`RawValue`] as the payload keeps its text.
    pub fn new<T: Serialize + ?Sized>(channel: &str, event_type: &str, payload: &T) -> Result<Self, Error> {
        Ok(Self {
            channel: channel.parse()?,
            event_type: event_type.parse()?,
            id: ids::random().parse()?,
            entity_id: None,
            ack_within: None,
            payload: to_json(payload)?,
        })
    }

    /// Sets the id: a business key, or one from [`ids::window`].
    pub fn with_id(mut self, id: &str) -> Result<Self, Error> {
        self.id = id.parse()?;
        Ok(self)
    }

    /// Sets the id to [`ids::content`] of this event.
    pub fn with_content_id(self) -> Result<Self, Error> {
        let id = ids::content(&self.channel, &self.event_type, &self.payload)?;
        self.with_id(&id)
    }

    /// What a hint of this event points to.
    #[must_use]
    pub fn entity_id(mut self, id: impl Into<String>) -> Self {
        self.entity_id = Some(id.into());
        self
    }

    /// Sends the event to the app's webhook unless it is acked or read in this time.
    #[must_use]
    pub fn ack_within(mut self, time: Duration) -> Self {
        self.ack_within = Some(time.as_secs_f64());
        self
    }

    /// The idempotency key.
    pub fn id(&self) -> &EventId {
        &self.id
    }
}

pub(super) fn to_json<T: Serialize + ?Sized>(payload: &T) -> Result<Box<RawValue>, Error> {
    to_raw_value(payload).map_err(|error| Error::Invalid(format!("the payload is not JSON: {error}")))
}
