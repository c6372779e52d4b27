//! The events of a run. Each one's content follows from its number, so any witness can check it unaided.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::oracle::{EventNo, Sighting};

pub const TYPE: &str = "loadtest";

/// A socket frame or a stored event: the fields that the harness looks at.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Frame<'a> {
    #[serde(borrow, rename = "type")]
    pub kind: Cow<'a, str>,
    #[serde(borrow)]
    pub channel: Cow<'a, str>,
    pub seq: Option<u64>,
    #[serde(borrow)]
    pub mark: Cow<'a, str>,
    #[serde(borrow)]
    pub id: Cow<'a, str>,
    #[serde(borrow)]
    pub payload: Option<&'a RawValue>,
    pub to: u64,
    pub code: String,
    pub message: String,
    pub retryable: bool,
}

pub struct Events {
    id_prefix: String,
    payload_bytes: usize,
}

impl Events {
    pub fn new(run: &str, payload_bytes: usize) -> Self {
        Self { id_prefix: format!("{run}-"), payload_bytes }
    }

    pub fn id(&self, event: EventNo) -> String {
        format!("{}{event}", self.id_prefix)
    }

    pub fn number(&self, id: &str) -> Option<EventNo> {
        id.strip_prefix(&self.id_prefix)?.parse().ok()
    }

    /// The key order, the big integer and the trailing zero survive only if the text is never parsed.
    pub fn payload(&self, event: EventNo) -> String {
        let mut payload = format!(r#"{{"n":{event},"exact":[9007199254740993,1.10],"pad":""#);
        let padding = self.payload_bytes.saturating_sub(payload.len() + 2);
        payload.push_str(&"x".repeat(padding));
        payload + "\"}"
    }

    pub fn sighting<'a>(&self, frame: &'a Frame) -> Sighting<'a> {
        let event = self.number(&frame.id);
        let intact = frame.kind == TYPE
            && event.zip(frame.payload).is_some_and(|(event, payload)| payload.get() == self.payload(event));
        Sighting { channel: &frame.channel, seq: frame.seq.unwrap_or(0), mark: &frame.mark, event, intact }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(events: &Events, id: &str, payload: &str) -> (Option<EventNo>, bool) {
        let text = format!(r#"{{"channel":"a","seq":1,"id":"{id}","type":"{TYPE}","payload":{payload}}}"#);
        let frame = serde_json::from_str(&text).unwrap();
        let sighting = events.sighting(&frame);
        (sighting.event, sighting.intact)
    }

    #[test]
    fn only_the_exact_text_of_this_runs_event_is_intact() {
        let events = Events::new("run", 200);
        let payload = events.payload(5);
        assert_eq!(payload.len(), 200);
        assert_eq!(read(&events, "run-5", &payload), (Some(5), true));
        assert_eq!(read(&events, "run-5", &payload.replace("1.10", "1.1")), (Some(5), false));
        assert_eq!(read(&events, "run-6", &payload), (Some(6), false));
        assert_eq!(read(&events, "other-5", &payload), (None, false));
    }
}
