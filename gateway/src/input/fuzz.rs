//! Seeded fuzzing of the readers that we wrote, with serde_json as the judge of what JSON means.

use proptest::{prelude::*, test_runner::RngSeed};
use seqgate_protocol::ClientFrame;
use serde_json::{Value, json};

use super::{Draft, Rules, cloudevents, fingerprint::fingerprint, read_batch};

const RULES: Rules = Rules { max_payload: 1 << 20, max_depth: 128, max_batch: 1000, retention: 60_000 };

/// `FUZZ_CASES` and `FUZZ_SEED` turn the quick run into a long or a different one.
fn config() -> ProptestConfig {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let rng_seed = RngSeed::Fixed(number("FUZZ_SEED", 9).into());
    ProptestConfig {
        cases: number("FUZZ_CASES", 400),
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}

fn value() -> impl Strategy<Value = Value> {
    let text = "[a-c\"\\\\/{}\\[\\],: \n\u{0}é😀]{0,6}";
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        (-3..3).prop_map(Value::from),
        text.prop_map(Value::from)
    ];
    leaf.prop_recursive(4, 24, 4, move |inner| {
        let object = prop::collection::btree_map(text, inner.clone(), 0..4)
            .prop_map(|members| members.into_iter().collect());
        prop_oneof![prop::collection::vec(inner, 0..4).prop_map(Value::from), object]
    })
}

/// The same value with its keys reversed, spaces everywhere and every letter escaped.
fn respelt(value: &Value) -> String {
    let string = |text: &str| {
        format!("\"{}\"", text.encode_utf16().map(|unit| format!("\\u{unit:04X}")).collect::<String>())
    };
    match value {
        Value::String(text) => string(text),
        Value::Array(items) => {
            format!("[ {}\r\n]", items.iter().map(respelt).collect::<Vec<_>>().join(" ,\t"))
        }
        Value::Object(members) => {
            let members =
                members.iter().rev().map(|(key, value)| format!("{} : {}", string(key), respelt(value)));
            format!("{{\n{} }}", members.collect::<Vec<_>>().join(" , "))
        }
        other => other.to_string(),
    }
}

fn body(payloads: &[Value], layout: u8) -> String {
    let events: Vec<Value> =
        payloads.iter().map(|payload| json!({ "channel": "c", "type": "t", "payload": payload })).collect();
    match layout {
        0 => events.iter().map(|event| format!("{event}\r\n\n")).collect(),
        1 => events.iter().map(|event| format!("{event:#}")).collect(),
        2 => json!(events).to_string(),
        _ => format!("{:#}", json!({ "events": events })),
    }
}

type Damage = Vec<(prop::sample::Index, Option<u8>)>;

fn damage() -> impl Strategy<Value = Damage> {
    let byte = prop_oneof![3 => prop::sample::select(&b"{}[]\",:\\ \n0-e\xEF"[..]), 1 => any::<u8>()];
    prop::collection::vec((any::<prop::sample::Index>(), prop::option::of(byte)), 1..4)
}

fn damaged(text: &str, damage: Damage) -> Vec<u8> {
    let mut bytes = format!("{text}   ").into_bytes();
    for (place, byte) in damage {
        let place = place.index(bytes.len());
        match byte {
            Some(byte) => bytes.insert(place, byte),
            None => _ = bytes.remove(place),
        }
    }
    bytes
}

/// The payloads that serde_json finds in a body, or `None` if it is not JSON.
fn reference(bytes: &[u8]) -> Option<Vec<Value>> {
    let values: Vec<Value> =
        serde_json::Deserializer::from_slice(bytes).into_iter().collect::<Result<_, _>>().ok()?;
    let events = |value: &Value| {
        value.get("events").unwrap_or(value).as_array().cloned().unwrap_or_else(|| vec![value.clone()])
    };
    Some(values.iter().flat_map(events).map(|event| event["payload"].clone()).collect())
}

fn payloads_read(bytes: &[u8]) -> Option<Vec<Value>> {
    let events = read_batch(bytes, None, None, &RULES).ok()?.events;
    // Our reader keeps a lone surrogate or a huge number as it is, which the judge cannot hold.
    events.iter().map(|event| serde_json::from_str(&event.payload).ok()).collect()
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn two_payloads_have_one_fingerprint_exactly_when_they_are_one_value(a in value(), b in value()) {
        let print = |text: String| fingerprint("t", &text, 128).unwrap();
        prop_assert_eq!(print(a.to_string()), print(respelt(&a)));
        prop_assert_eq!(print(a.to_string()) == print(respelt(&b)), a == b);
    }

    #[test]
    fn every_layout_and_encoding_gives_the_same_events(
        payloads in prop::collection::vec(value(), 1..5), layout in 0..4_u8, padding in 4000..4100_usize,
    ) {
        // The padding moves the edge of the first chunk through the text.
        let text = " ".repeat(padding) + &body(&payloads, layout);
        let utf16: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        prop_assert_eq!(payloads_read(text.as_bytes()), Some(payloads.clone()));
        prop_assert_eq!(payloads_read(&utf16), Some(payloads));
    }

    #[test]
    fn a_damaged_body_is_refused_or_means_what_json_says(
        payloads in prop::collection::vec(value(), 1..4), layout in 0..4_u8, damage in damage(),
    ) {
        let bytes = damaged(&body(&payloads, layout), damage);
        if let Some(read) = payloads_read(&bytes) {
            prop_assert_eq!(Some(read), reference(&bytes));
        }
    }

    #[test]
    fn a_damaged_cloudevent_is_refused_or_is_json(data in value(), damage in damage()) {
        let event = json!({ "specversion": "1.0", "id": "1", "source": "/s", "type": "t", "subject": "c", "data": data });
        let bytes = damaged(&event.to_string(), damage);
        if cloudevents::read_structured(&bytes, None, &RULES).is_ok() {
            prop_assert!(serde_json::from_slice::<serde::de::IgnoredAny>(&bytes).is_ok());
        }
    }

    #[test]
    fn a_damaged_stream_entry_is_refused_or_makes_a_frame_that_is_json(payload in value(), field in 0..4_usize, damage in damage()) {
        let fields = [("channel", "c".into()), ("type", "t".into()), ("ackWithin", "1.5".into()), ("payload", respelt(&payload))];
        let mut fields: Vec<(Vec<u8>, Vec<u8>)> = fields.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
        fields[field].1 = damaged(std::str::from_utf8(&fields[field].1).unwrap(), damage).trim_ascii_end().to_vec();
        if let Ok(event) = Draft::from_fields(&fields).and_then(|draft| draft.check(&RULES, || "id".into())) {
            let entry = event.entry(1, "abcdefgh".parse().unwrap(), 0);
            let frame: seqgate_protocol::Event = serde_json::from_slice(&entry.text).unwrap();
            prop_assert_eq!(frame.payload.as_deref().map(|payload| payload.get()), Some(&*event.payload));
        }
    }

    #[test]
    fn a_damaged_client_frame_never_yields_a_seq_that_it_does_not_hold(seq in any::<u32>(), quoted in any::<bool>(), damage in damage()) {
        let seq = if quoted { json!(seq.to_string()) } else { json!(seq) };
        let bytes = damaged(&json!({ "type": "subscribe", "lastSeq": seq }).to_string(), damage);
        if let Ok(ClientFrame::Subscribe(frame)) = serde_json::from_slice(&bytes) {
            let sent = &serde_json::from_slice::<Value>(&bytes).unwrap()["lastSeq"];
            let sent = sent.as_f64().or_else(|| sent.as_str()?.trim().parse().ok());
            prop_assert_eq!(frame.last_seq.map(|seq| seq as f64), sent);
        }
    }
}

/// Stored ids are compared by it, so a change here would turn old duplicates into conflicts.
#[test]
fn the_fingerprint_is_the_hash_of_a_form_that_never_changes() {
    use sha2::{Digest, Sha256};
    let form = concat!("t\0", r#"{"a""\ud800é\"","b"[1.10,null,],},"#);
    let expected = i64::from_be_bytes(Sha256::digest(form)[..8].try_into().unwrap());
    assert_eq!(fingerprint("t", r#"{"b": [1.10, null], "a": "\uD800\u00e9\u0022"}"#, 2), Ok(expected));
    assert!(fingerprint("t", "[[[]]]", 2).is_err());
}
