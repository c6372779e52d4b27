//! Delivery by long polling: for each subscription, at most one read and one ack are in flight.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use reqwest::Method;
use seqgate_protocol::{ErrorCode, Event, Mark};
use serde::Deserialize;
use serde_json::{json, value::RawValue};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{
    Shared,
    cursor::{AckRange, Cursor},
    table::{Entry, Table},
};
use crate::{Error, Position, State, backoff};

const WAIT_SECONDS: u32 = 25;
/// A gateway that is shutting down answers at once, and must not be asked again in a tight loop.
const SHORTEST_WAIT: Duration = Duration::from_millis(500);
const LARGEST_PAGE: u64 = 1000;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Deserialize)]
pub(super) struct Page {
    head: u64,
    notifications: Vec<Event>,
    #[serde(default)]
    reset: bool,
    gap: Option<Gap>,
    snapshot: Option<Snapshot>,
}

impl Page {
    fn is_empty(&self) -> bool {
        self.notifications.is_empty() && !self.reset && self.gap.is_none() && self.snapshot.is_none()
    }
}

#[derive(Deserialize)]
struct Gap {
    from: u64,
    to: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Snapshot {
    as_of: u64,
    mark: Option<Mark>,
    payload: Box<RawValue>,
}

pub(super) enum Answer {
    Page(u64, Result<Page, Error>),
    Ack(u64, Result<AckRange, Error>),
}

/// One subscription's reads, or its acks.
#[derive(Default)]
struct Lane {
    busy: bool,
    /// The last request was answered, so the next may be held open.
    proven: bool,
    failures: u32,
    pause: Duration,
}

impl Lane {
    fn finish(&mut self, error: Option<&Error>) {
        (self.busy, self.proven) = (false, error.is_none());
        self.failures = if error.is_some() { self.failures.saturating_add(1) } else { 0 };
        self.pause = backoff::delay(self.failures) + error.map(Error::retry_after).unwrap_or_default();
    }
}

#[derive(Default)]
struct Lanes {
    read: Lane,
    ack: Lane,
}

pub(super) struct Polling {
    shared: Arc<Shared>,
    lanes: HashMap<u64, Lanes>,
    reads: FuturesUnordered<BoxFuture<'static, Answer>>,
    acks: FuturesUnordered<BoxFuture<'static, Answer>>,
}

impl Polling {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, lanes: HashMap::new(), reads: FuturesUnordered::new(), acks: FuturesUnordered::new() }
    }

    pub fn start_requests(&mut self, table: &mut Table) {
        for entry in table.iter_mut() {
            let lanes = self.lanes.entry(entry.id).or_default();
            let room = entry.settings.window.saturating_sub(entry.cursor.unacked_events());
            if !lanes.read.busy && room > 0 {
                lanes.read.busy = true;
                self.reads.push(read(self.shared.clone(), entry, room, &lanes.read));
            }
            if let Some(range) = entry.unsettled().filter(|_| !lanes.ack.busy) {
                lanes.ack.busy = true;
                self.acks.push(ack(self.shared.clone(), entry, range, lanes.ack.pause));
            }
        }
    }

    pub async fn next_answer(&mut self) -> Answer {
        tokio::select! {
            Some(answer) = self.reads.next() => answer,
            Some(answer) = self.acks.next() => answer,
            else => std::future::pending().await,
        }
    }

    /// Fails only with an error that ends the client.
    pub fn apply(&mut self, answer: Answer, table: &mut Table) -> Result<(), Error> {
        let (Answer::Page(id, _) | Answer::Ack(id, _)) = answer;
        let Some(lanes) = self.lanes.get_mut(&id) else { return Ok(()) };
        let (lane, result) = match answer {
            Answer::Page(_, page) => {
                let delivered = page.and_then(|page| {
                    self.shared.enter(State::Polling);
                    deliver(table, id, page)
                });
                (&mut lanes.read, delivered)
            }
            Answer::Ack(_, range) => {
                let settle = |range| table.get(id).into_iter().for_each(|entry| entry.cursor.settle(range));
                (&mut lanes.ack, range.map(settle))
            }
        };
        lane.finish(result.as_ref().err());
        match result {
            Ok(()) | Err(Error::Closed) => Ok(()),
            Err(error) if matches!(error.code(), Some(ErrorCode::Forbidden | ErrorCode::InvalidRequest)) => {
                self.lanes.remove(&id);
                table.remove(id).into_iter().for_each(|entry| entry.fail(error.clone()));
                Ok(())
            }
            Err(error) => {
                self.shared.enter(State::Reconnecting);
                self.shared.survive(error)
            }
        }
    }

    /// Tries once to send the last acks of a subscription that the app has dropped.
    pub fn leave(&mut self, mut entry: Entry) {
        self.lanes.remove(&entry.id);
        while let Some(range) = entry.unsettled() {
            self.acks.push(ack(self.shared.clone(), &entry, range, Duration::ZERO));
            entry.cursor.settle(range);
        }
    }

    pub async fn close(mut self, table: &mut Table) {
        self.reads.clear();
        table.drain().for_each(|entry| self.leave(entry));
        let _ = timeout(CLOSE_TIMEOUT, self.acks.count()).await;
    }
}

fn deliver(table: &mut Table, id: u64, page: Page) -> Result<(), Error> {
    table.step(id, |cursor| {
        let since = cursor.received().unwrap_or(Position::new(page.head, None));
        cursor.subscribed(since, page.head, false)
    })?;
    if page.reset {
        table.step(id, Cursor::reset)?;
    }
    if let Some(Snapshot { as_of, mark, payload }) = page.snapshot {
        table.step(id, |cursor| cursor.snapshot(as_of, mark, payload))?;
    }
    if let Some(Gap { from, to }) = page.gap {
        table.step(id, |cursor| cursor.gap(from, to))?;
    }
    page.notifications.into_iter().try_for_each(|event| table.step(id, |cursor| cursor.event(event)))
}

fn read(shared: Arc<Shared>, entry: &Entry, room: u64, lane: &Lane) -> BoxFuture<'static, Answer> {
    let mut query = vec![("channel", entry.channel.to_string())];
    match entry.cursor.received() {
        Some(Position { seq, mark }) => {
            query.extend([("since", seq.to_string()), ("limit", room.min(LARGEST_PAGE).to_string())]);
            query.extend(mark.map(|mark| ("lastMark", mark.to_string())));
            query.extend(lane.proven.then(|| ("wait", WAIT_SECONDS.to_string())));
            query.extend(entry.settings.hints.then(|| ("hints", "true".into())));
            query.extend(entry.settings.snapshot.then(|| ("snapshot", "true".into())));
        }
        // With no position, only the head is wanted.
        None => query.push(("limit", "0".into())),
    }
    let (id, queue, pause, held) = (entry.id, entry.queue.clone(), lane.pause, lane.proven);
    let request = async move {
        if !pause.is_zero() {
            sleep(pause).await;
        }
        let asked = Instant::now();
        let page: Page = shared.call(|http| http.request(Method::GET, &["notifications"], &query)).await?;
        if held && page.is_empty() {
            sleep_until(asked + SHORTEST_WAIT).await;
        }
        Ok(page)
    };
    async move {
        tokio::select! {
            page = request => Answer::Page(id, page),
            // A dropped subscription must not hold a connection for the rest of the wait.
            () = queue.closed() => Answer::Page(id, Err(Error::Closed)),
        }
    }
    .boxed()
}

fn ack(shared: Arc<Shared>, entry: &Entry, range: AckRange, pause: Duration) -> BoxFuture<'static, Answer> {
    let id = entry.id;
    let body = json!({"channel": entry.channel, "clientId": shared.client_id, "since": range.since, "seq": range.seq});
    async move {
        sleep(pause).await;
        let sent =
            shared.call(|http| http.request(Method::POST, &["notifications", "ack"], &[]).json(&body)).await;
        Answer::Ack(id, sent.map(|()| range))
    }
    .boxed()
}
