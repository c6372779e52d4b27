//! An event's fields, read from JSON or from named values, and the checks that make it an event.

use std::{borrow::Cow, fmt};

use seqgate_protocol::EventId;
use serde::{
    Deserialize, Deserializer,
    de::{Error as _, MapAccess, Visitor},
};
use serde_json::value::RawValue;

use super::{InputError, fingerprint::fingerprint, quoted};
use crate::{
    clock::{self, Millis},
    settings::Settings,
    store::NewEvent,
};

/// The limits that hold for every way in.
#[derive(Clone, Copy)]
pub struct Rules {
    pub max_payload: usize,
    pub max_depth: usize,
    pub max_batch: usize,
    pub retention: Millis,
}

impl Rules {
    pub fn of(settings: &Settings) -> Self {
        let limits = &settings.limits;
        let retention = clock::span(settings.retention);
        Self {
            max_payload: limits.max_payload,
            max_depth: limits.max_depth,
            max_batch: limits.max_batch,
            retention,
        }
    }

    /// Checks valid JSON against the limits, and returns its fingerprint.
    pub fn check_payload(&self, kind: &str, payload: &str) -> Result<i64, InputError> {
        if payload.len() > self.max_payload {
            return Err(InputError::too_large("`payload`", self.max_payload, "--max-payload"));
        }
        fingerprint(kind, payload, self.max_depth).map_err(|_| {
            InputError::TooLarge(format!(
                "`payload` is more than {} levels deep, the limit set by --max-depth",
                self.max_depth
            ))
        })
    }

    pub fn check_room(&self, events: usize) -> Result<(), InputError> {
        if events >= self.max_batch {
            let cause =
                format!("the request has more than {} events, the limit set by --max-batch", self.max_batch);
            return Err(InputError::TooLarge(cause));
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Field {
    Channel,
    Type,
    Payload,
    Id,
    EntityId,
    AckWithin,
}

#[derive(Default)]
pub struct Draft<'a> {
    pub channel: Option<Cow<'a, str>>,
    pub kind: Option<Cow<'a, str>>,
    /// Valid JSON.
    pub payload: Option<Cow<'a, str>>,
    pub id: Option<Cow<'a, str>>,
    pub entity_id: Option<Cow<'a, str>>,
    /// Seconds.
    pub ack_within: Option<Cow<'a, str>>,
}

impl<'a> Draft<'a> {
    /// Reads an object that starts on `line` of the input.
    pub fn from_json(text: &'a str, line: usize) -> Result<Self, InputError> {
        serde_json::from_str(text).map_err(|error| InputError::json_in(text, &error, line))
    }

    /// Reads a stream entry or an outbox row, whose payload is JSON text.
    pub fn from_fields(fields: &'a [(Vec<u8>, Vec<u8>)]) -> Result<Self, InputError> {
        let (mut draft, mut seen) = (Self::default(), Vec::new());
        for (name, value) in fields {
            let name = String::from_utf8_lossy(name);
            let field = field_named(&name, &mut seen).map_err(InputError::Invalid)?;
            let mut value = std::str::from_utf8(value)
                .map_err(|_| InputError::invalid(format!("`{name}` is not UTF-8")))?;
            if field == Field::Payload {
                let text = value.trim_start_matches('\u{feff}');
                let json = serde_json::from_str::<&RawValue>(text);
                value = json
                    .map_err(|error| InputError::json_in(text, &error, 1).at("`payload` is not JSON"))?
                    .get();
            }
            *draft.slot(field) = Some(value.into());
        }
        Ok(draft)
    }

    pub fn check(self, rules: &Rules, default_id: impl FnOnce() -> String) -> Result<NewEvent, InputError> {
        fn name<T: std::str::FromStr<Err: ToString>>(
            text: Option<Cow<str>>,
            field: &str,
        ) -> Result<T, InputError> {
            let text = text.ok_or_else(|| InputError::invalid(format!("`{field}` is missing")))?;
            text.parse().map_err(InputError::invalid)
        }
        let (channel, kind): (_, seqgate_protocol::EventType) =
            (name(self.channel, "channel")?, name(self.kind, "type")?);
        let payload = self.payload.as_deref().unwrap_or("null");
        let entity_id = self.entity_id.map(|text| text.parse::<EventId>()).transpose();
        Ok(NewEvent {
            fingerprint: rules.check_payload(&kind, payload)?,
            id: name(Some(self.id.unwrap_or_else(|| default_id().into())), "id")?,
            entity_id: entity_id
                .map_err(|error| InputError::invalid(error.to_string().replacen("id", "entityId", 1)))?,
            ack_within: self.ack_within.map(|text| ack_within(&text, rules.retention)).transpose()?,
            payload: payload.into(),
            channel,
            kind,
        })
    }

    fn slot(&mut self, field: Field) -> &mut Option<Cow<'a, str>> {
        match field {
            Field::Channel => &mut self.channel,
            Field::Type => &mut self.kind,
            Field::Payload => &mut self.payload,
            Field::Id => &mut self.id,
            Field::EntityId => &mut self.entity_id,
            Field::AckWithin => &mut self.ack_within,
        }
    }
}

/// It starts with the time, so that the index of ids grows at one end.
pub fn random_id() -> String {
    uuid::Uuid::now_v7().to_string()
}

fn ack_within(seconds: &str, retention: Millis) -> Result<Millis, InputError> {
    match seconds.parse::<f64>().map(|seconds| (seconds * 1000.0).ceil()) {
        Ok(millis) if millis > retention as f64 => Err(InputError::invalid(format!(
            "`ackWithin` cannot exceed --retention, which is {} s",
            retention / 1000
        ))),
        Ok(millis) if millis > 0.0 => Ok(millis as Millis),
        _ => Err(InputError::invalid("`ackWithin` must be a number of seconds above 0")),
    }
}

fn field_named(name: &str, seen: &mut Vec<Field>) -> Result<Field, String> {
    let field = match name {
        "channel" => Field::Channel,
        "type" => Field::Type,
        "payload" => Field::Payload,
        "id" | "event_id" => Field::Id,
        "entityId" | "entity_id" => Field::EntityId,
        "ackWithin" => Field::AckWithin,
        _ => {
            let known = "channel, type, payload, id, entityId and ackWithin";
            return Err(format!("unknown field {}; an event has {known}", quoted(name)));
        }
    };
    if seen.contains(&field) {
        return Err(format!("`{name}` is given twice"));
    }
    seen.push(field);
    Ok(field)
}

/// A JSON string, borrowed where it has no escapes.
#[derive(Deserialize)]
struct JsonString<'a>(#[serde(borrow)] Cow<'a, str>);

/// The text of a string or, where that is allowed, of an integer. Null is no value.
pub fn text_of<'a>(name: &str, value: &'a RawValue, integer: bool) -> Result<Option<Cow<'a, str>>, String> {
    match value.get() {
        "null" => Ok(None),
        json if json.starts_with('"') => match serde_json::from_str(json) {
            Ok(JsonString(text)) => Ok(Some(text)),
            Err(_) => Err(format!("`{name}` holds half of a surrogate pair")),
        },
        json if integer && json.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit()) => {
            Ok(Some(json.into()))
        }
        _ if integer => Err(format!("`{name}` must be a string or an integer")),
        _ => Err(format!("`{name}` must be a string")),
    }
}

impl<'de> Deserialize<'de> for Draft<'de> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(DraftVisitor)
    }
}

struct DraftVisitor;

impl<'de> Visitor<'de> for DraftVisitor {
    type Value = Draft<'de>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an event, which is a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Draft<'de>, A::Error> {
        let (mut draft, mut seen) = (Draft::default(), Vec::new());
        while let Some(JsonString(name)) = members.next_key()? {
            let field = field_named(&name, &mut seen).map_err(A::Error::custom)?;
            let value: &RawValue = members.next_value()?;
            let text = match field {
                Field::Payload => Ok(Some(value.get().into())),
                Field::AckWithin => text_of(&name, value, false).or(Ok(Some(value.get().into()))),
                Field::Channel | Field::Type => text_of(&name, value, false),
                Field::Id | Field::EntityId => text_of(&name, value, true),
            };
            *draft.slot(field) = text.map_err(A::Error::custom)?;
        }
        Ok(draft)
    }
}
