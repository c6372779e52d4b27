//! The ids must match the vectors that the JavaScript SDK is tested against.

use std::time::{Duration, UNIX_EPOCH};

use seqgate_client::{NewEvent, ids};
use serde_json::{Value, value::RawValue};

fn vectors(kind: &str) -> Vec<Value> {
    let text = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../vectors/ids.json")).unwrap();
    let vectors = serde_json::from_str::<Value>(&text).unwrap()[kind].as_array().unwrap().clone();
    assert!(!vectors.is_empty());
    vectors
}

#[test]
fn content_ids_match_the_shared_vectors() {
    for vector in vectors("content") {
        let text = |field: &str| vector[field].as_str().unwrap();
        let payload = RawValue::from_string(text("payload").into()).unwrap();
        let event =
            NewEvent::new(text("channel"), text("type"), &payload).unwrap().with_content_id().unwrap();
        assert_eq!(&**event.id(), text("id"), "{}", text("name"));
    }
}

#[test]
fn window_ids_match_the_shared_vectors() {
    for vector in vectors("window") {
        let length = Duration::from_secs(vector["windowSeconds"].as_u64().unwrap());
        let at = UNIX_EPOCH + Duration::from_millis(vector["atMillis"].as_u64().unwrap());
        let id = ids::window(vector["key"].as_str().unwrap(), length, at).unwrap();
        assert_eq!(id, vector["id"], "{}", vector["name"]);
    }
}

#[test]
fn a_window_that_is_not_whole_seconds_is_refused() {
    for length in [Duration::ZERO, Duration::from_millis(1500)] {
        assert!(ids::window("key", length, UNIX_EPOCH).unwrap_err().to_string().contains("whole number"));
    }
}

#[test]
fn two_events_with_the_same_content_get_different_random_ids() {
    let event = || NewEvent::new("user:42", "ping", &()).unwrap();
    assert_ne!(event().id(), event().id());
}
