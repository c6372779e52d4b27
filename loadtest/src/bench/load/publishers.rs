//! Keep-alive publishers, each with one request in flight.
//!
//! Every channel belongs to one publisher, so its events have an order that clients can check.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::{Channel, Event, Load, Protocol, TimedOut, clock};

#[derive(Clone)]
pub struct Plan {
    pub channels: RangeInclusive<u32>,
    pub publishers: u32,
    /// Events in a request.
    pub batch: u32,
    pub payload: u32,
    /// Requests a second, of all publishers together. Without it, each sends as soon as it is answered.
    pub rate: Option<u32>,
    pub until: Until,
}

#[derive(Clone, Copy)]
pub enum Until {
    Elapsed(Duration),
    EachChannelHas(u32),
}

pub struct Published {
    pub events: u64,
    /// By `clock`, once every publisher was connected.
    pub started: Duration,
    pub confirmed: Duration,
}

impl Published {
    pub fn per_second_until(&self, end: Duration) -> f64 {
        self.events as f64 / end.saturating_sub(self.started).as_secs_f64()
    }
}

impl Load {
    pub async fn publish(&self, plan: &Plan) -> Result<Published> {
        let before = self.ledger.total();
        let publishers = plan.channels.clone().count().min(plan.publishers as usize);
        let mut connections = Vec::new();
        for _ in 0..publishers {
            connections.push(Publisher::connect(self.protocol.clone()).await?);
        }

        let started = clock();
        let mut tasks = JoinSet::new();
        for (place, publisher) in connections.into_iter().enumerate() {
            let share = Share { place, of: publishers, started };
            tasks.spawn(share.publish(publisher, self.clone(), plan.clone()));
        }
        let limit = match plan.until {
            Until::Elapsed(duration) => duration + self.patience,
            Until::EachChannelHas(_) => self.patience,
        };
        let all = async {
            while let Some(outcome) = tasks.join_next().await {
                outcome?.context("publish")?;
            }
            anyhow::Ok(())
        };
        let outcome = tokio::time::timeout(limit, all).await;
        let confirmed = clock();
        let events = self.ledger.total() - before;
        outcome.map_err(|_| {
            TimedOut(format!("still publishing after {limit:?}, with {events} events sent"))
        })??;
        ensure!(events > 0, "the duration is too short to publish anything");
        Ok(Published { events, started, confirmed })
    }
}

/// One publisher's part of a plan.
struct Share {
    place: usize,
    of: usize,
    started: Duration,
}

impl Share {
    async fn publish(self, mut publisher: Publisher, load: Load, plan: Plan) -> Result<()> {
        let own = plan.channels.clone().skip(self.place).step_by(self.of).map(Channel);
        let (most, end) = match plan.until {
            Until::Elapsed(duration) => (usize::MAX, self.started + duration),
            Until::EachChannelHas(each) => (own.clone().count() * each as usize, Duration::MAX),
        };
        let mut channels = own.cycle().take(most);
        let mut events = Vec::new();
        for turn in (self.place..).step_by(self.of) {
            let due = plan.rate.map(|rate| self.started + Duration::from_secs(turn as u64) / rate);
            let mut sent = due.unwrap_or_else(clock);
            if sent >= end {
                break;
            }
            // A request that the last one held up keeps its due time, so that a stall shows in the latency.
            if let Some(early) = due.and_then(|due| due.checked_sub(clock())) {
                tokio::time::sleep(early).await;
                sent = clock();
            }
            events.clear();
            events.extend(channels.by_ref().take(plan.batch as usize).map(|c| load.ledger.next(c, sent)));
            if events.is_empty() {
                break;
            }
            publisher.send(&events, plan.payload).await?;
        }
        Ok(())
    }
}

pub struct Publisher {
    protocol: Arc<dyn Protocol>,
    number: u32,
    stream: TcpStream,
    answer: Vec<u8>,
}

impl Publisher {
    pub async fn connect(protocol: Arc<dyn Protocol>) -> Result<Self> {
        static OPENED: AtomicU32 = AtomicU32::new(0);
        let number = OPENED.fetch_add(1, Relaxed);
        let mut stream = TcpStream::connect(("127.0.0.1", protocol.publish_port())).await?;
        stream.set_nodelay(true)?;
        stream.write_all(protocol.introduction(number).as_bytes()).await?;
        Ok(Self { protocol, number, stream, answer: Vec::new() })
    }

    /// Returns the answer, once it confirms every event.
    pub async fn send(&mut self, events: &[Event], payload: u32) -> Result<&[u8]> {
        self.stream.write_all(self.protocol.request(self.number, events, payload).as_bytes()).await?;
        self.answer.clear();
        loop {
            self.answer.reserve(4096);
            ensure!(self.stream.read_buf(&mut self.answer).await? > 0, "the server closed the connection");
            if self.protocol.is_confirmed(&self.answer, events.len())? {
                return Ok(&self.answer);
            }
        }
    }
}
