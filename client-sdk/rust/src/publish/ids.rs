//! Three ways to make an event's id. The JavaScript SDK gives the same ids.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::Serialize;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::event::to_json;
use crate::Error;

/// The time and 80 random bits, in hex, since ids that rise are cheaper to store. It makes retries safe, but
/// not a second run of the code that publishes.
pub fn random() -> String {
    let millis = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
    format!("{millis:012x}{:020x}", rand::random::<u128>() >> 48)
}

/// The same for the same content, whatever its spacing and key order: the first 16 bytes, in hex, of
/// SHA-256 over the RFC 8785 form of `[channel, type, payload]`.
///
/// RFC 8785 reads numbers as doubles. Payloads that differ only in an integer past 2^53 may share an id,
/// and the gateway then refuses the second with `id_conflict`.
pub fn content<T: Serialize + ?Sized>(channel: &str, event_type: &str, payload: &T) -> Result<String, Error> {
    // Through text, so that a raw payload is put in order too.
    let canonical = serde_json::from_str::<Value>(to_json(payload)?.get())
        .and_then(|payload| serde_json_canonicalizer::to_vec(&(channel, event_type, payload)))
        .map_err(|error| Error::Invalid(format!("the payload has no canonical form: {error}")))?;
    Ok(Sha256::digest(canonical)[..16].iter().map(|byte| format!("{byte:02x}")).collect())
}

/// The same for one business key throughout a window of time: `<key>@<its start in Unix seconds>`.
///
/// Windows are whole seconds long and aligned to the epoch. A second event in a window is a duplicate if
/// its content is the same, and is refused with `id_conflict` if not.
pub fn window(key: &str, length: Duration, at: SystemTime) -> Result<String, Error> {
    if length.is_zero() || length.subsec_nanos() != 0 {
        return Err(Error::Invalid("a window must be a whole number of seconds, at least 1".into()));
    }
    let at = at.duration_since(UNIX_EPOCH).map_err(|_| Error::Invalid("the time is before 1970".into()))?;
    Ok(format!("{key}@{}", at.as_secs() - at.as_secs() % length.as_secs()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn random_ids_rise_with_the_time() {
        let later = |_| {
            std::thread::sleep(Duration::from_millis(2));
            [random(), random()]
        };
        let pairs: Vec<_> = (0..12).map(later).collect();
        assert!(pairs.is_sorted());
        assert!(pairs.iter().all(|[one, other]| one != other && one.len() == 32));
    }
}
