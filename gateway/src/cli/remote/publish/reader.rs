//! Turns the input into events, through the same reader as `POST /events`, and names those that have no id.

use std::{
    io::{Cursor, Read},
    sync::Arc,
    thread,
    time::Duration,
};

use base64::prelude::*;
use flate2::read::MultiGzDecoder;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::{
    input::{Draft, InputError, Item, Items, Rules, Text},
    store::NewEvent,
};

const GZIP_MAGIC: [u8; 2] = [0x1F, 0x8B];
/// The limits in force are the gateway's. These only bound this process.
const RULES: Rules =
    Rules { max_payload: usize::MAX, max_depth: 1024, max_batch: usize::MAX, retention: i64::MAX };
const LARGEST_EVENT: usize = 64 << 20;
const READ_AHEAD_BYTES: usize = 2 << 20;
const READ_AHEAD_EVENTS: usize = 1000;

#[derive(clap::Args, Clone)]
#[group(id = "reading")]
pub struct Options {
    /// The input's encoding, such as windows-1252 [default: UTF-8, or UTF-16 where that is plain to see]
    #[arg(long, env = "SEQGATE_CHARSET")]
    charset: Option<String>,
    /// Mixed into the ids made for events that have none. Another salt publishes them again as new
    #[arg(long, env = "SEQGATE_ID_SALT", value_name = "TEXT")]
    id_salt: Option<String>,
}

/// Where an event is in the input.
pub struct Origin {
    pub line: usize,
    pub bytes: usize,
    /// It came without an id.
    pub unnamed: bool,
}

pub struct Entry {
    event: seqgate_client::NewEvent,
    origin: Origin,
    _room: OwnedSemaphorePermit,
}

impl Entry {
    /// Lets the reader go on by as many bytes.
    pub fn into_parts(self) -> (seqgate_client::NewEvent, Origin) {
        (self.event, self.origin)
    }
}

/// Checks the whole input.
pub fn count(source: impl Read, options: &Options) -> Result<u64, InputError> {
    read(source, options, |_, _| Ok(()))
}

/// Reads in a thread of its own, which a silent pipe can block without holding up the exit.
pub fn stream(
    source: impl Read + Send + 'static,
    options: Options,
) -> mpsc::Receiver<Result<Entry, InputError>> {
    let (sender, entries) = mpsc::channel(READ_AHEAD_EVENTS);
    let (runtime, room) = (tokio::runtime::Handle::current(), Arc::new(Semaphore::new(READ_AHEAD_BYTES)));
    thread::spawn(move || {
        let outcome = read(source, &options, |event, origin| {
            let event = for_sdk(&event).map_err(InputError::invalid)?;
            let wanted = room.clone().acquire_many_owned(origin.bytes.min(READ_AHEAD_BYTES) as u32);
            let _room = runtime.block_on(wanted).map_err(InputError::invalid)?;
            sender.blocking_send(Ok(Entry { event, origin, _room })).map_err(InputError::invalid)
        });
        if let Err(fault) = outcome {
            let _ = sender.blocking_send(Err(fault));
        }
    });
    entries
}

fn read(
    source: impl Read,
    options: &Options,
    mut take: impl FnMut(NewEvent, Origin) -> Result<(), InputError>,
) -> Result<u64, InputError> {
    let mut items = Items::new(Text::new(unpacked(source)?, options.charset.as_deref())?, LARGEST_EVENT);
    let mut chain = Chain::new(options.id_salt.as_deref().unwrap_or_default());
    let mut events = 0;
    while let Some(item) = items.next_item()? {
        let (text, line) = match item {
            Item::Event(text, line) => (text, line),
            Item::Producer("null", _) => continue,
            Item::Producer(_, line) => {
                let cause = "a batch with a `producer` must stay whole, so send it to POST /events";
                return Err(InputError::invalid(cause).at(format_args!("line {line}")));
            }
        };
        events += 1;
        let draft = Draft::from_json(text, line)?;
        let origin = Origin { line, bytes: text.len(), unnamed: draft.id.is_none() };
        let checked = draft.check(&RULES, || "unnamed".into());
        let mut event = checked.map_err(|fault| fault.at(format_args!("line {line}, event {events}")))?;
        chain.add(&event);
        if origin.unnamed {
            event.id = chain.id().parse().map_err(InputError::invalid)?;
        }
        take(event, origin)?;
    }
    if events == 0 && !items.bracketed() {
        return Err(InputError::invalid("the input is empty"));
    }
    Ok(events)
}

fn unpacked<'a>(mut source: impl Read + 'a) -> Result<Box<dyn Read + 'a>, InputError> {
    let mut start = Vec::new();
    let peeked = source.by_ref().take(GZIP_MAGIC.len() as u64).read_to_end(&mut start);
    peeked.map_err(|error| InputError::invalid(format!("the input cannot be read: {error}")))?;
    let gzipped = start == GZIP_MAGIC;
    let whole = Cursor::new(start).chain(source);
    Ok(if gzipped { Box::new(MultiGzDecoder::new(whole)) } else { Box::new(whole) })
}

fn for_sdk(event: &NewEvent) -> anyhow::Result<seqgate_client::NewEvent> {
    let payload: &RawValue = serde_json::from_str(&event.payload)?;
    let mut converted =
        seqgate_client::NewEvent::new(&event.channel, &event.kind, payload)?.with_id(&event.id)?;
    if let Some(id) = &event.entity_id {
        converted = converted.entity_id(&**id);
    }
    if let Some(millis) = event.ack_within {
        converted = converted.ack_within(Duration::from_millis(millis.unsigned_abs()));
    }
    Ok(converted)
}

/// Makes ids from a hash of every event so far. Such an id is the same in each run, even after the input has
/// grown or a later line has been mended, and still differs between equal lines. Ids are stored, so their
/// form must never change.
struct Chain {
    hash: Sha256,
    events: u64,
    /// From the first event. With the count after it, one input's ids rise and stay together in the store's
    /// index, where bare hashes would each touch another page.
    prefix: String,
}

impl Chain {
    fn new(salt: &str) -> Self {
        Self { hash: Sha256::new().chain_update(Sha256::digest(salt)), events: 0, prefix: String::new() }
    }

    fn add(&mut self, event: &NewEvent) {
        self.hash.update(event.fingerprint.to_be_bytes());
        for name in [&*event.channel, &*event.id, event.entity_id.as_deref().unwrap_or_default()] {
            self.hash.update(name);
            self.hash.update([0]);
        }
        self.events += 1;
        if self.events == 1 {
            self.prefix = self.digest(3);
        }
    }

    fn id(&self) -> String {
        format!("{}{:08x}{}", self.prefix, self.events, self.digest(18))
    }

    fn digest(&self, bytes: usize) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(&self.hash.clone().finalize()[..bytes])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ids(input: &str) -> Vec<String> {
        let mut ids = Vec::new();
        read(input.as_bytes(), &Options { charset: None, id_salt: None }, |event, _| {
            ids.push(event.id.to_string());
            Ok(())
        })
        .unwrap();
        ids
    }

    #[test]
    fn made_ids_follow_the_content_and_not_its_layout() {
        let line = r#"{"channel":"c","type":"t","payload":{"a":1,"b":9007199254740993}}"#;
        let spaced = r#"[ {"payload": {"b": 9007199254740993, "a": 1}, "type": "t", "channel": "c"} ]"#;
        let twice = ids(&format!("{line}\n{line}"));
        assert_ne!(twice[0], twice[1]);
        assert_eq!(ids(spaced), twice[..1]);
        assert_ne!(ids(&line.replace("993", "992")), twice[..1]);
    }

    #[test]
    fn made_ids_stay_the_same_between_versions() {
        assert_eq!(ids(r#"{"channel":"c","type":"t"}"#), ["aBPu00000001aBPuN3kWC3OTMfFXSa31CK-h"]);
    }

    #[test]
    fn made_ids_rise_within_an_input() {
        let made = ids(&r#"{"channel":"c","type":"t"}"#.repeat(300));
        assert_eq!(made.len(), 300);
        assert!(made.is_sorted_by(|earlier, later| earlier < later));
    }
}
