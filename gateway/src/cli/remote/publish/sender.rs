//! Sends events in batches, one after another, and keeps count of what the gateway has confirmed.

use std::time::Duration;

use anyhow::{anyhow, bail};
use indicatif::ProgressBar;
use seqgate_client::{Error, ErrorCode, NewEvent, Published, Publisher};
use tokio::{
    sync::mpsc::Receiver,
    time::{Instant, timeout_at},
};

use super::reader::{Entry, Origin};
use crate::{cli::remote::terminal::count, input::InputError};

const BATCH_EVENTS: usize = 1000;
/// Below the 1 MiB that proxies often allow.
const BATCH_BYTES: usize = 512 << 10;
/// How long an event from a slow pipe waits for company.
const LINGER: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Tally {
    events: u64,
    duplicates: u64,
    pub unnamed_duplicates: bool,
    /// The last event that was confirmed, and its line.
    last: Option<(Published, usize)>,
}

impl Tally {
    pub fn summary(&self) -> String {
        match &self.last {
            Some((Published { channel, seq, duplicate, .. }, _)) if self.events == 1 => {
                let state = if *duplicate { "already stored" } else { "new" };
                format!("published 1 event ({state}): {channel} seq {seq}")
            }
            _ => {
                let [events, new, old] =
                    [self.events, self.events - self.duplicates, self.duplicates].map(count);
                format!("published {events} events ({new} new, {old} already stored)")
            }
        }
    }

    pub fn how_far(&self) -> String {
        match &self.last {
            Some((_, line)) => {
                format!("{}, up to line {line}; running it again doubles nothing", self.summary())
            }
            None => "no event was confirmed".into(),
        }
    }
}

pub struct Sender {
    publisher: Publisher,
    bar: ProgressBar,
    batch_events: usize,
    pub tally: Tally,
}

impl Sender {
    pub fn new(publisher: Publisher, bar: ProgressBar) -> Self {
        Self { publisher, bar, batch_events: BATCH_EVENTS, tally: Tally::default() }
    }

    /// A fault in the input drops the batch that it is in, so a short pipe is all or nothing, as a file is.
    pub async fn send_all(&mut self, mut entries: Receiver<Result<Entry, InputError>>) -> anyhow::Result<()> {
        while let Some(first) = entries.recv().await {
            let (mut events, mut origins, mut bytes) = (Vec::new(), Vec::new(), 0);
            let (mut next, deadline) = (Some(first), Instant::now() + LINGER);
            while let Some(entry) = next.take() {
                let (event, origin) = entry?.into_parts();
                bytes += origin.bytes;
                events.push(event);
                origins.push(origin);
                if events.len() < BATCH_EVENTS && bytes < BATCH_BYTES {
                    next = timeout_at(deadline, entries.recv()).await.ok().flatten();
                }
            }
            self.send(&events, &origins).await?;
        }
        Ok(())
    }

    /// Halves a batch that is refused. That finds either the gateway's limits or the one event at fault.
    async fn send(&mut self, mut events: &[NewEvent], mut origins: &[Origin]) -> anyhow::Result<()> {
        use ErrorCode::{Forbidden, IdConflict, InvalidRequest, TooLarge};
        while !events.is_empty() {
            let length = events.len().min(self.batch_events);
            match self.publisher.publish_batch(&events[..length]).await {
                Ok(results) => {
                    self.record(results, origins);
                    (events, origins) = (&events[length..], &origins[length..]);
                }
                Err(error)
                    if matches!(error.code(), Some(Forbidden | IdConflict | InvalidRequest | TooLarge)) =>
                {
                    if length == 1 {
                        bail!("line {}, event {}: {}", origins[0].line, self.tally.events + 1, cause(&error));
                    }
                    self.batch_events = length / 2;
                }
                Err(error) if error.code() == Some(ErrorCode::Unauthorized) => {
                    bail!("{error}; check --api-key")
                }
                Err(error) => return Err(anyhow!(error)),
            }
        }
        Ok(())
    }

    fn record(&mut self, results: Vec<Published>, origins: &[Origin]) {
        for (result, origin) in results.into_iter().zip(origins) {
            self.tally.events += 1;
            self.tally.duplicates += u64::from(result.duplicate);
            self.tally.unnamed_duplicates |= result.duplicate && origin.unnamed;
            self.tally.last = Some((result, origin.line));
        }
        self.bar.set_position(self.tally.events);
    }
}

/// The gateway's words, without the place in the request, which is not the place in the input.
fn cause(error: &Error) -> String {
    let message = error.to_string();
    message.trim_start_matches("line 1, ").trim_start_matches("event 1: ").to_owned()
}
