//! Reads the body of one publish, which is accepted whole or not at all.

use serde::Deserialize;

use super::{Draft, InputError, Item, Items, Rules, Text, random_id};
use crate::store::NewEvent;

const MAX_CHECKPOINT: usize = 64 << 10;

#[derive(Debug, Clone, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ProducerClaim {
    pub name: String,
    pub epoch: u64,
    /// Counts batches from 1 in each epoch.
    pub seq: u64,
    /// Committed with the batch, and handed to the next epoch.
    pub checkpoint: Option<String>,
}

impl ProducerClaim {
    pub fn check_name(name: &str) -> Result<(), InputError> {
        let valid = name.parse::<seqgate_protocol::EventId>();
        valid
            .map(drop)
            .map_err(|error| InputError::invalid(error.to_string().replacen("`id`", "a producer's name", 1)))
    }

    fn read(text: &str, line: usize) -> Result<Option<Self>, InputError> {
        let claim: Option<Self> =
            serde_json::from_str(text).map_err(|error| InputError::json(&error, line).at("`producer`"))?;
        let Some(claim) = claim else { return Ok(None) };
        Self::check_name(&claim.name)?;
        match claim.checkpoint.as_deref() {
            Some(text) if text.len() > MAX_CHECKPOINT => {
                Err(InputError::TooLarge("`checkpoint` is larger than 64 KiB".into()))
            }
            Some(text) if text.contains('\0') => {
                Err(InputError::invalid("`checkpoint` must not contain U+0000"))
            }
            _ => Ok(Some(claim)),
        }
    }
}

pub struct Batch {
    pub events: Vec<NewEvent>,
    pub producer: Option<ProducerClaim>,
    /// Whether the body was one bare event, which gets a bare result.
    pub single: bool,
}

/// `key` is the request's Idempotency-Key. It is the id of a first event that has none, and with
/// `#2`, `#3` and so on that of the later ones.
pub fn read_batch(
    body: &[u8],
    charset: Option<&str>,
    key: Option<&str>,
    rules: &Rules,
) -> Result<Batch, InputError> {
    let mut items = Items::new(Text::new(body, charset)?, usize::MAX);
    let (mut events, mut producer) = (Vec::new(), None);
    while let Some(item) = items.next_item()? {
        match item {
            Item::Producer(_, line) if producer.is_some() => {
                return Err(InputError::invalid(format!("line {line}: `producer` is given twice")));
            }
            Item::Producer(text, line) => producer = ProducerClaim::read(text, line)?,
            Item::Event(text, line) => {
                rules.check_room(events.len())?;
                let number = events.len() + 1;
                let id = || match key {
                    Some(key) if number == 1 => key.to_owned(),
                    Some(key) => format!("{key}#{number}"),
                    None => random_id(),
                };
                let event = Draft::from_json(text, line)?.check(rules, id);
                events.push(event.map_err(|error| error.at(format_args!("line {line}, event {number}")))?);
            }
        }
    }
    if events.is_empty() && !items.bracketed() {
        return Err(InputError::invalid("the body is empty; send an event as JSON"));
    }
    Ok(Batch { single: events.len() == 1 && !items.bracketed(), events, producer })
}
