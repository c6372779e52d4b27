//! Entries that have no caller to refuse: outbox rows and stream entries. One that cannot be
//! accepted becomes a dead letter in the same commit as its neighbours, and takes no seq.

use super::{Committer, Request, plan::Decision};
use crate::{
    input::{Draft, InputError, Rules, quoted},
    store::{Fields, NewEvent, NewLetter, StoreError, pack},
};

/// A dead letter keeps this much of a value, or twice --max-payload if that is more. Copying
/// a value of any size would let one entry stall all that follow it.
const KEPT_BYTES: usize = 8 << 20;

pub fn kept_bytes(rules: &Rules) -> usize {
    KEPT_BYTES.max(rules.max_payload * 2)
}

pub struct Arrival {
    /// Names the entry within its source, and is the same if it arrives again.
    pub key: String,
    pub fields: Fields,
}

/// An entry with no `id` gets one from where it came from, so that it is stored once.
pub fn event_of(source: &str, arrival: &Arrival, rules: &Rules) -> Result<NewEvent, InputError> {
    if let Some((name, _)) = arrival.fields.iter().find(|(_, value)| value.len() >= kept_bytes(rules)) {
        let what = format!(
            "{}, of which the first {} bytes are kept,",
            quoted(&String::from_utf8_lossy(name)),
            kept_bytes(rules)
        );
        return Err(InputError::too_large(&what, rules.max_payload, "--max-payload"));
    }
    let origin = source.strip_prefix("stream:").unwrap_or(source);
    Draft::from_fields(&arrival.fields)?.check(rules, || format!("{origin}:{}", arrival.key))
}

/// Returns false if another node had taken any of the `outbox` rows, in which case nothing is stored.
pub(super) async fn commit_each(
    committer: &Committer,
    source: &str,
    arrivals: &[Arrival],
    outbox: &[i64],
    rules: &Rules,
) -> Result<bool, StoreError> {
    let mut faults = Vec::with_capacity(arrivals.len());
    let request = |arrival| {
        let event = event_of(source, arrival, rules);
        faults.push(event.as_ref().err().map(ToString::to_string));
        Request { events: event.into_iter().collect(), producer: None }
    };
    let requests: Vec<Request> = arrivals.iter().map(request).collect();
    let letters = |decisions: &[Decision]| {
        let letter = |((arrival, fault), decision): ((&Arrival, &Option<String>), &Decision)| {
            let reason = fault
                .clone()
                .or_else(|| decision.refusal().map(|refusal| format!("id_conflict: {refusal}")))?;
            Some(NewLetter {
                source: source.to_owned(),
                key: arrival.key.clone(),
                reason,
                original: pack(&arrival.fields, kept_bytes(rules)),
            })
        };
        arrivals.iter().zip(&faults).zip(decisions).filter_map(letter).collect()
    };
    let Some(verdicts) = committer.commit_with(&requests, outbox, letters).await? else { return Ok(false) };
    let refused =
        verdicts.iter().zip(&faults).filter(|(verdict, fault)| verdict.is_err() || fault.is_some()).count();
    if refused > 0 {
        tracing::warn!(source, count = refused, "entries were kept as dead letters; see /admin/dead-letters");
    }
    Ok(true)
}
