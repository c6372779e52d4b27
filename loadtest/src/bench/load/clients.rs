//! WebSocket clients that check that each event of their channel arrives, in order.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::{SinkExt, StreamExt};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Message, client::IntoClientRequest};
use tokio_tungstenite::{WebSocketStream, client_async_with_config};

use super::{Channel, Event, Identity, Inbox, Load, Session, TimedOut, clock};

const ACK_DELAY: Duration = Duration::from_secs(1);
/// Clients between connecting and being subscribed. Both stay below the listen backlog, past which
/// the kernel's one-second retry is all that would be measured.
const GENTLY: usize = 100;
const AT_ONCE: usize = 1_000;

pub struct Crowd {
    load: Load,
    clients: Vec<Arc<Mutex<Client>>>,
    tally: Arc<Tally>,
    connections: JoinSet<Result<()>>,
}

#[derive(Default)]
struct Tally {
    subscribed: AtomicU64,
    /// The sum of the clients' positions.
    received: AtomicU64,
    last_receipt_micros: AtomicU64,
    latencies: Mutex<Option<Vec<Duration>>>,
}

struct Client {
    session: Box<dyn Session>,
    position: Position,
}

struct Position {
    channel: Channel,
    number: u32,
}

impl Position {
    /// Whether the event is new. Delivery is at least once, so a repeat is no fault.
    fn advance(&mut self, event: &Event) -> Result<bool> {
        let Self { channel, number } = *self;
        ensure!(event.channel == channel, "a client of {channel} got an event of {}", event.channel);
        ensure!(event.number <= number + 1, "{channel} skipped from event {number} to {}", event.number);
        self.number = number.max(event.number);
        Ok(event.number > number)
    }
}

impl Load {
    /// Users 1 to `users`, subscribed to their own channels.
    pub async fn users(&self, users: u32) -> Result<Crowd> {
        self.crowd(users, Channel).await
    }

    pub async fn crowd(&self, users: u32, channel_of: fn(u32) -> Channel) -> Result<Crowd> {
        static CROWDS: AtomicU32 = AtomicU32::new(0);
        let device = CROWDS.fetch_add(1, Relaxed);
        let client = |user| {
            let channel = channel_of(user);
            let position = Position { channel, number: self.ledger.head(channel) };
            Arc::new(Mutex::new(Client {
                session: self.protocol.session(Identity { user, channel, device }),
                position,
            }))
        };
        let clients = (1..=users).map(client).collect();
        let mut crowd =
            Crowd { load: self.clone(), clients, tally: Arc::default(), connections: JoinSet::new() };
        crowd.tally.received.store(crowd.owed(), Relaxed);
        crowd.connect(GENTLY);
        crowd.wait_for(|tally| &tally.subscribed, users.into(), "clients were not subscribed").await?;
        Ok(crowd)
    }
}

impl Crowd {
    /// Waits until every client has everything published so far, and returns when the last event arrived.
    pub async fn whole(&mut self) -> Result<Duration> {
        self.wait_for(|tally| &tally.received, self.owed(), "deliveries had not arrived").await?;
        Ok(Duration::from_micros(self.tally.last_receipt_micros.load(Relaxed)))
    }

    /// Drops every connection without a goodbye, as a failing network does.
    pub async fn leave(&mut self) {
        self.connections.shutdown().await;
    }

    /// Returns how long it took until every client was whole.
    pub async fn come_back(&mut self) -> Result<Duration> {
        let started = clock();
        self.connect(AT_ONCE);
        Ok(self.whole().await?.saturating_sub(started))
    }

    pub fn record_latencies(&self) {
        *lock(&self.tally.latencies) = Some(Vec::new());
    }

    pub fn take_latencies(&self) -> Vec<Duration> {
        lock(&self.tally.latencies).take().unwrap_or_default()
    }

    /// No client ever ends by choice.
    pub fn ensure_connected(&mut self) -> Result<()> {
        match self.connections.try_join_next() {
            Some(outcome) => outcome?.context("client"),
            None => Ok(()),
        }
    }

    fn owed(&self) -> u64 {
        self.clients
            .iter()
            .map(|client| u64::from(self.load.ledger.head(lock(client).position.channel)))
            .sum()
    }

    fn connect(&mut self, at_a_time: usize) {
        let gate = Arc::new(Semaphore::new(at_a_time));
        for client in &self.clients {
            self.connections.spawn(listen(client.clone(), self.tally.clone(), gate.clone()));
        }
    }

    async fn wait_for(&mut self, counter: fn(&Tally) -> &AtomicU64, goal: u64, lack: &str) -> Result<()> {
        let patience = self.load.patience;
        let deadline = Instant::now() + patience;
        loop {
            self.ensure_connected()?;
            let missing = goal.saturating_sub(counter(&self.tally).load(Acquire));
            if missing == 0 {
                return Ok(());
            }
            ensure!(Instant::now() < deadline, TimedOut(format!("{missing} {lack} after {patience:?}")));
            sleep(Duration::from_millis(5)).await;
        }
    }
}

async fn listen(client: Arc<Mutex<Client>>, tally: Arc<Tally>, gate: Arc<Semaphore>) -> Result<()> {
    let mut permit = Some(gate.acquire().await?);
    let (mut socket, subscribed) = open(&client).await?;
    let acks = lock(&client).session.acks();
    let mut inbox = Inbox { subscribed, ..Inbox::default() };
    let mut ack_timer = std::pin::pin!(sleep(ACK_DELAY));
    let mut ack_due = false;
    loop {
        if inbox.subscribed && permit.take().is_some() {
            tally.subscribed.fetch_add(1, Relaxed);
        }
        tokio::select! {
            biased;
            () = &mut ack_timer, if ack_due => {
                ack_due = false;
                inbox.replies.extend(lock(&client).session.ack()?);
            }
            message = socket.next() => match message.context("the server ended the connection")?? {
                Message::Close(reason) => bail!("the server closed the connection: {reason:?}"),
                Message::Ping(_) | Message::Pong(_) => {}
                message => {
                    let new = lock(&client).receive(&message.into_data(), &mut inbox, &tally)?;
                    if new && acks && !ack_due {
                        ack_due = true;
                        ack_timer.as_mut().reset(Instant::now() + ACK_DELAY);
                    }
                }
            },
        }
        while let Some(reply) = inbox.replies.pop() {
            socket.send(reply).await?;
        }
    }
}

/// Also says whether the upgrade alone has subscribed it, which is so when there is nothing to send.
async fn open(client: &Mutex<Client>) -> Result<(WebSocketStream<TcpStream>, bool)> {
    let (request, greeting) = lock(client).session.open()?;
    let request = request.into_client_request()?;
    let port = request.uri().port_u16().context("a driver's URL has no port")?;
    let stream = TcpStream::connect((std::net::Ipv4Addr::LOCALHOST, port)).await?;
    stream.set_nodelay(true)?;
    // A reset leaves no port in TIME_WAIT for the next cell to search past.
    stream.set_zero_linger()?;
    let config = WebSocketConfig::default().read_buffer_size(4096);
    let (mut socket, _) = client_async_with_config(request, stream, Some(config)).await?;
    let subscribed = greeting.is_empty();
    for message in greeting {
        socket.feed(message).await?;
    }
    socket.flush().await?;
    Ok((socket, subscribed))
}

impl Client {
    /// Whether the message held a new event.
    fn receive(&mut self, data: &[u8], inbox: &mut Inbox, tally: &Tally) -> Result<bool> {
        let now = clock();
        self.session.receive(data, inbox)?;
        let mut new = 0;
        for event in inbox.events.drain(..) {
            if self.position.advance(&event)? {
                new += 1;
                if let Some(latencies) = &mut *lock(&tally.latencies) {
                    latencies.push(now.saturating_sub(event.sent));
                }
            }
        }
        if new > 0 {
            tally.last_receipt_micros.fetch_max(now.as_micros() as u64, Relaxed);
            tally.received.fetch_add(new, Release);
        }
        Ok(new > 0)
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn event(channel: u32, number: u32) -> Event {
        Event { channel: Channel(channel), number, sent: Duration::ZERO }
    }

    #[test]
    fn a_repeated_event_is_not_counted_again() {
        let mut position = Position { channel: Channel(7), number: 0 };
        let new = [1, 2, 1, 2, 3].map(|number| position.advance(&event(7, number)).unwrap());
        assert_eq!(new, [true, true, false, false, true]);
    }

    #[test]
    fn a_skipped_or_misdirected_event_fails_the_measurement() {
        let mut position = Position { channel: Channel(7), number: 3 };
        assert_eq!(
            position.advance(&event(7, 5)).unwrap_err().to_string(),
            "user:7 skipped from event 3 to 5"
        );
        assert!(position.advance(&event(8, 4)).is_err());
    }
}
