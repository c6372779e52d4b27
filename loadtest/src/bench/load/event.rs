//! Events that carry their own channel, number and time, so that one check serves every system.

use std::fmt;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

/// Starts the stamp. No system's own framing holds this byte.
const STAMP: u8 = b'~';
const STAMP_DIGITS: usize = 28;
const OPENING: &str = "{\"text\":\"";
const CLOSING: &str = "\"}";

/// Time since its first call. Publishers and clients are in one process, so they share it.
pub fn clock() -> Duration {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    EPOCH.elapsed()
}

/// Users are numbered from 1, and each has the channel with its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Channel(pub u32);

impl Channel {
    pub const SHARED: Self = Self(0);
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::SHARED => f.write_str("news:all"),
            Self(user) => write!(f, "user:{user}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub channel: Channel,
    /// Counts a channel's events from 1.
    pub number: u32,
    pub sent: Duration,
}

impl Event {
    /// JSON of exactly `bytes` bytes. The stamp is inside a string, where it survives being stored as jsonb.
    pub fn payload(&self, bytes: u32) -> String {
        let (channel, number, sent) = (self.channel.0, self.number, self.sent.as_micros());
        let mut text = String::with_capacity(bytes as usize);
        text.push_str(OPENING);
        text.push(STAMP.into());
        let stamp = u128::from(channel) << 80 | u128::from(number) << 48 | sent;
        text.push_str(&format!("{stamp:0STAMP_DIGITS$x}"));
        text.push_str(&"x".repeat((bytes as usize).saturating_sub(text.len() + CLOSING.len())));
        text + CLOSING
    }

    /// Appends the events whose payloads are in `data`, and says whether there were any.
    pub fn scan(data: &[u8], events: &mut Vec<Self>) -> Result<bool> {
        let before = events.len();
        for at in memchr::memchr_iter(STAMP, data) {
            let stamp = data
                .get(at + 1..=at + STAMP_DIGITS)
                .and_then(|digits| u128::from_str_radix(str::from_utf8(digits).ok()?, 16).ok())
                .context("a payload arrived damaged")?;
            events.push(Self {
                channel: Channel((stamp >> 80) as u32),
                number: (stamp >> 48) as u32,
                sent: Duration::from_micros(stamp as u64 & ((1 << 48) - 1)),
            });
        }
        Ok(events.len() > before)
    }
}

/// How many events each channel has been given, which is what its clients must receive.
pub struct Ledger(Vec<AtomicU32>);

impl Ledger {
    pub fn new(users: u32) -> Self {
        Self((0..=users).map(|_| AtomicU32::new(0)).collect())
    }

    pub fn next(&self, channel: Channel, sent: Duration) -> Event {
        Event { channel, number: self.0[channel.0 as usize].fetch_add(1, Relaxed) + 1, sent }
    }

    pub fn head(&self, channel: Channel) -> u32 {
        self.0[channel.0 as usize].load(Relaxed)
    }

    pub fn total(&self) -> u64 {
        self.0.iter().map(|head| u64::from(head.load(Relaxed))).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_is_json_of_the_asked_size_that_names_its_event() {
        let event = Event { channel: Channel(70_000), number: u32::MAX, sent: Duration::from_secs(86_400) };
        for bytes in [40, 200, 65_536] {
            let payload = event.payload(bytes);
            assert_eq!(payload.len(), bytes as usize);
            serde_json::from_str::<serde_json::Value>(&payload).unwrap();
            let mut found = Vec::new();
            assert!(Event::scan(format!("[{payload},{payload}]").as_bytes(), &mut found).unwrap());
            assert_eq!(found, [event, event]);
        }
    }

    #[test]
    fn a_cut_payload_is_an_error() {
        assert!(Event::scan(b"{\"text\":\"~0000", &mut Vec::new()).is_err());
    }
}
