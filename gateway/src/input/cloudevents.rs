//! CloudEvents 1.0 over HTTP. `subject` is the channel, and `source` with `id` the key.

use std::{borrow::Cow, collections::HashMap};

use base64::prelude::*;
use serde::Deserialize;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use super::{Batch, Draft, InputError, Item, Items, Rules, Text, draft::text_of, read_all};
use crate::store::NewEvent;

/// The attributes that mean something here, the last two as extensions. Others are ignored.
pub const ATTRIBUTES: [&str; 7] = ["specversion", "id", "source", "type", "subject", "entityid", "ackwithin"];

pub type Attributes<'a> = HashMap<&'static str, Cow<'a, str>>;

/// Deriving it refuses a member that is given twice.
#[derive(Deserialize)]
#[serde(expecting = "a CloudEvent, which is a JSON object")]
struct Members<'a> {
    #[serde(borrow)]
    specversion: Option<&'a RawValue>,
    id: Option<&'a RawValue>,
    source: Option<&'a RawValue>,
    r#type: Option<&'a RawValue>,
    subject: Option<&'a RawValue>,
    entityid: Option<&'a RawValue>,
    ackwithin: Option<&'a RawValue>,
    datacontenttype: Option<String>,
    data: Option<&'a RawValue>,
    data_base64: Option<String>,
}

/// The structured mode and the batched one.
pub fn read_structured(body: &[u8], charset: Option<&str>, rules: &Rules) -> Result<Batch, InputError> {
    let mut items = Items::new(Text::new(body, charset)?, usize::MAX).without_envelopes();
    let mut events = Vec::new();
    while let Some(Item::Event(text, line)) = items.next_item()? {
        rules.check_room(events.len())?;
        let members = serde_json::from_str(text).map_err(|error| InputError::json_in(text, &error, line))?;
        let event = from_members(members, rules);
        events
            .push(event.map_err(|error| error.at(format_args!("line {line}, event {}", events.len() + 1)))?);
    }
    if events.is_empty() && !items.bracketed() {
        return Err(InputError::invalid("the body is empty; send a CloudEvent as JSON"));
    }
    Ok(Batch { single: events.len() == 1 && !items.bracketed(), events, producer: None })
}

/// The binary mode: the attributes came as headers, and the body is the data.
pub fn read_binary(
    attributes: Attributes,
    body: &[u8],
    media_type: &str,
    charset: Option<&str>,
    rules: &Rules,
) -> Result<Batch, InputError> {
    let payload = (!body.is_empty()).then(|| payload_of(body, media_type, charset)).transpose()?;
    Ok(Batch {
        events: vec![event(attributes, payload.map(Cow::from), rules)?],
        producer: None,
        single: true,
    })
}

fn from_members(members: Members, rules: &Rules) -> Result<NewEvent, InputError> {
    let Members { specversion, id, source, r#type, subject, entityid, ackwithin, .. } = members;
    let mut attributes = Attributes::new();
    for (name, value) in
        ATTRIBUTES.into_iter().zip([specversion, id, source, r#type, subject, entityid, ackwithin])
    {
        let text = value.map(|value| text_of(name, value, true)).transpose().map_err(InputError::Invalid)?;
        attributes.extend(text.flatten().map(|text| (name, text)));
    }
    let payload = match members.data_base64 {
        Some(_) if members.data.is_some() => {
            return Err(InputError::invalid("give `data` or `data_base64`, not both"));
        }
        Some(encoded) => {
            let bytes = BASE64_STANDARD
                .decode(encoded)
                .map_err(|_| InputError::invalid("`data_base64` is not base64"))?;
            let media_type = members.datacontenttype.as_deref().and_then(|text| text.split(';').next());
            Some(
                payload_of(
                    &bytes,
                    &media_type.unwrap_or("application/octet-stream").trim().to_ascii_lowercase(),
                    None,
                )?
                .into(),
            )
        }
        None => members.data.map(|data| data.get().into()),
    };
    event(attributes, payload, rules)
}

/// JSON stays as it is, text becomes a string, and anything else a string of base64.
fn payload_of(bytes: &[u8], media_type: &str, charset: Option<&str>) -> Result<String, InputError> {
    let undeclared = matches!(media_type, "" | "application/x-www-form-urlencoded");
    if undeclared || media_type.ends_with("/json") || media_type.ends_with("+json") {
        let text = read_all(bytes, charset)?;
        let json: &RawValue = serde_json::from_str(&text)
            .map_err(|error| InputError::json_in(&text, &error, 1).at("the data is not JSON"))?;
        return Ok(json.get().to_owned());
    }
    let textual = media_type.starts_with("text/") || media_type.ends_with("xml");
    let text = if textual { read_all(bytes, charset)? } else { BASE64_STANDARD.encode(bytes) };
    Ok(serde_json::Value::String(text).to_string())
}

fn event<'a>(
    mut attributes: Attributes<'a>,
    payload: Option<Cow<'a, str>>,
    rules: &Rules,
) -> Result<NewEvent, InputError> {
    let mut required = |name| {
        let value = attributes.remove(name).filter(|value| !value.is_empty());
        let purpose = if name == "subject" { ", which names the channel" } else { "" };
        value.ok_or_else(|| InputError::invalid(format!("the CloudEvent has no `{name}`{purpose}")))
    };
    if required("specversion")? != "1.0" {
        return Err(InputError::invalid("`specversion` must be 1.0"));
    }
    let id = key(&required("source")?, &required("id")?);
    let (channel, kind) = (Some(required("subject")?), Some(required("type")?));
    let (entity_id, ack_within) = (attributes.remove("entityid"), attributes.remove("ackwithin"));
    Draft { channel, kind, payload, id: None, entity_id, ack_within }.check(rules, || id)
}

/// A source is a URI and so has no space, which makes the pair unambiguous. Keys are stored, so this
/// form must never change.
fn key(source: &str, id: &str) -> String {
    let key = format!("{} {id}", source.replace(' ', "%20"));
    if key.len() <= 255 { key } else { BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(key)) }
}
