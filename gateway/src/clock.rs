//! Wall-clock time, as the stores keep it and as the wire shows it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Milliseconds since the Unix epoch.
pub type Millis = i64;

/// The last instant that RFC 3339 can write: the end of the year 9999.
const LATEST: Millis = 253_402_300_799_999;

pub fn now() -> Millis {
    of(SystemTime::now())
}

pub fn of(time: SystemTime) -> Millis {
    time.duration_since(UNIX_EPOCH).map_or(0, span)
}

pub fn span(duration: Duration) -> Millis {
    duration.as_millis().min(LATEST as u128) as Millis
}

/// How long until `time`; zero once it has passed.
pub fn until(time: Millis) -> Duration {
    Duration::from_millis(time.saturating_sub(now()).clamp(0, LATEST) as u64)
}

pub fn iso(time: Millis) -> humantime::Rfc3339Timestamp {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(time.clamp(0, LATEST) as u64))
}
