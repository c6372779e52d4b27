//! One simulated client. Unlike an SDK it filters and reorders nothing: every frame goes to the oracle.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream};

use super::Run;
use super::event::Frame;
use crate::oracle::{ChannelNo, ClientNo};

type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

const ACK_DELAY: Duration = Duration::from_secs(1);
const ACK_AFTER: u64 = 16;
const WINDOW: u64 = 128;
const SHORTEST_STAY: Duration = Duration::from_millis(200);
const LINGER: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct ClientPlan {
    pub user: String,
    pub channels: Vec<ChannelNo>,
    /// Where to connect instead of the target's own addresses.
    pub urls: Option<Arc<[String]>>,
    /// After this much silence the client pings, and after as much again it reconnects.
    pub silence: Duration,
    pub windowed: bool,
    /// A channel that the client asks for although its token does not grant it.
    pub forbidden: Option<ChannelNo>,
}

impl ClientPlan {
    pub fn new(user: String, channels: Vec<ChannelNo>) -> Self {
        Self {
            user,
            channels,
            urls: None,
            silence: Duration::from_secs(30),
            windowed: false,
            forbidden: None,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Order {
    Connect,
    /// Stay away until the next order.
    Disconnect,
    /// Drop the connection with no goodbye, and return.
    Reconnect {
        away: Duration,
    },
    /// The same, but return under a new client id and this many events back.
    Rejoin {
        away: Duration,
        rewind: u64,
    },
    /// Leave the connection open and unread, and return on a second one.
    Vanish {
        away: Duration,
    },
    /// Stop reading for a while.
    Stall(Duration),
    /// Ack everything and close.
    Finish,
}

struct Position {
    channel: String,
    seq: u64,
    mark: String,
    acked: u64,
    rewound_from: u64,
    subscribed: bool,
}

pub(super) struct Client {
    run: Arc<Run>,
    number: ClientNo,
    plan: ClientPlan,
    token: String,
    positions: Vec<Position>,
    orders: watch::Receiver<Order>,
    incarnation: u32,
    online_since: Option<Instant>,
    failures: u32,
}

impl Client {
    pub async fn new(
        run: Arc<Run>,
        plan: ClientPlan,
        orders: watch::Receiver<Order>,
        number: ClientNo,
    ) -> Result<Self> {
        let names: Vec<_> =
            plan.channels.iter().map(|&it| run.oracle().channel_name(it).to_owned()).collect();
        let token = run.target.token(&plan.user, &names).await?;
        let start = |channel| Position {
            channel,
            seq: 0,
            mark: String::new(),
            acked: 0,
            rewound_from: 0,
            subscribed: false,
        };
        let positions = names.into_iter().map(start).collect();
        Ok(Self {
            run,
            number,
            plan,
            token,
            positions,
            orders,
            incarnation: 0,
            online_since: None,
            failures: 0,
        })
    }

    pub async fn live(mut self) {
        let mut failing_since = None;
        for attempt in self.number.. {
            let ending = self.session(attempt).await;
            if self.online_since.take().is_some() {
                self.run.online.fetch_sub(1, Ordering::Relaxed);
                failing_since = None;
            }
            match ending {
                Ok(Order::Finish) => return,
                Ok(Order::Disconnect) => drop(self.orders.changed().await),
                Ok(Order::Reconnect { away } | Order::Vanish { away }) => sleep(away).await,
                Ok(Order::Rejoin { away, rewind }) => {
                    self.rejoin(rewind);
                    sleep(away).await;
                }
                Ok(Order::Connect | Order::Stall(_)) => {}
                Err(error) => {
                    if failing_since.get_or_insert_with(Instant::now).elapsed() > self.run.patience * 2 {
                        return self.run.fail(format!("client {} cannot connect: {error:#}", self.number));
                    }
                    self.failures += 1;
                    let longest = 100 << self.failures.min(3);
                    sleep(Duration::from_millis(rand::random_range(0..longest))).await;
                }
            }
        }
    }

    fn rejoin(&mut self, rewind: u64) {
        self.incarnation += 1;
        for position in self.positions.iter_mut().filter(|_| rewind > 0) {
            position.rewound_from = position.seq;
            position.seq = position.seq.saturating_sub(rewind);
            position.mark.clear();
            self.run.oracle().moved(self.number, &position.channel, position.seq);
        }
    }

    /// Churn spares a client that has only just returned, or on a slow machine it would never catch up.
    fn has_settled(&self) -> bool {
        self.online_since.is_some_and(|since| since.elapsed() > SHORTEST_STAY)
            && self.positions.iter().all(|position| position.seq >= position.rewound_from)
    }

    /// One connection, until it fails or an order ends it.
    async fn session(&mut self, attempt: usize) -> Result<Order> {
        let began = Instant::now();
        let silence = self.plan.silence;
        let mut socket =
            timeout(silence * 2, self.open(attempt)).await.context("the handshake timed out")??;
        let (mut heard, mut pinged) = (Instant::now(), false);
        let mut ack_at = None;
        loop {
            let check_at = heard + if pinged { silence * 2 } else { silence };
            tokio::select! {
                message = socket.next() => {
                    (heard, pinged) = (Instant::now(), false);
                    let Message::Text(text) = message.context("the gateway closed the connection")?? else { continue };
                    if let Some(reply) = self.handle(&text, began)? {
                        socket.send(message_of(reply)).await?;
                    }
                    match self.positions.iter().map(|it| it.seq.saturating_sub(it.acked)).max() {
                        Some(ACK_AFTER..) => self.ack(&mut socket).await?,
                        Some(1..) => ack_at = ack_at.or(Some(heard + ACK_DELAY)),
                        _ => {}
                    }
                }
                () = sleep_until(ack_at.map_or(check_at, |at| check_at.min(at))) => {
                    if ack_at.take().is_some() {
                        self.ack(&mut socket).await?;
                    } else if std::mem::replace(&mut pinged, true) {
                        bail!("the gateway did not answer a ping");
                    } else {
                        socket.send(message_of(json!({"type": "ping"}))).await?;
                    }
                }
                changed = self.orders.changed() => {
                    let order = changed.map_or(Order::Finish, |()| *self.orders.borrow_and_update());
                    match order {
                        Order::Connect => continue,
                        Order::Reconnect { .. } | Order::Rejoin { .. } if !self.has_settled() => continue,
                        Order::Stall(length) => {
                            sleep(length).await;
                            heard = Instant::now();
                            continue;
                        }
                        Order::Vanish { away } => drop(tokio::spawn(async move {
                            sleep(away + LINGER).await;
                            drop(socket);
                        })),
                        Order::Finish => drop(self.close(socket).await),
                        Order::Disconnect | Order::Reconnect { .. } | Order::Rejoin { .. } => {}
                    }
                    return Ok(order);
                }
            }
        }
    }

    async fn open(&mut self, attempt: usize) -> Result<Socket> {
        let urls = self.plan.urls.as_deref().unwrap_or(&self.run.target.urls);
        let url = format!("{}/ws", urls[attempt % urls.len()].replacen("http", "ws", 1));
        let config = WebSocketConfig::default().read_buffer_size(4096);
        let (mut socket, _) = tokio_tungstenite::connect_async_with_config(url, Some(config), true).await?;

        let client_id = format!("client-{}-{}", self.number, self.incarnation);
        socket.feed(message_of(json!({"type": "hello", "token": self.token, "clientId": client_id}))).await?;
        for position in &mut self.positions {
            (position.acked, position.subscribed) = (position.seq, false);
            let mut frame =
                json!({"type": "subscribe", "channel": position.channel, "lastSeq": position.seq});
            if !position.mark.is_empty() {
                frame["lastMark"] = json!(position.mark);
            }
            if self.plan.windowed {
                frame["window"] = json!(WINDOW);
            }
            socket.feed(message_of(frame)).await?;
        }
        if let Some(channel) = self.plan.forbidden {
            let channel = self.run.oracle().channel_name(channel).to_owned();
            socket.feed(message_of(json!({"type": "subscribe", "channel": channel, "lastSeq": 0}))).await?;
        }
        socket.flush().await?;
        Ok(socket)
    }

    /// Returns the reply, if the frame needs one. An error ends the connection.
    fn handle(&mut self, text: &str, began: Instant) -> Result<Option<Value>> {
        let (run, number) = (&self.run, self.number);
        let frame: Frame = serde_json::from_str(text).inspect_err(|error| {
            run.oracle().unexpected(format!("client {number} got a bad frame: {error}"))
        })?;
        let position = self.positions.iter_mut().find(|position| position.channel == frame.channel);
        if let Some(seq) = frame.seq {
            let sighting = run.events.sighting(&frame);
            let news = run.oracle().delivered(number, sighting);
            if let Some(intended) = news {
                run.meter().received(run.micros().saturating_sub(intended));
            }
            if let Some(position) = position.filter(|position| seq > position.seq) {
                position.seq = seq;
                position.mark.replace_range(.., &frame.mark);
            }
            return Ok(None);
        }
        match (&*frame.kind, position) {
            ("$ping", _) => return Ok(Some(json!({"type": "pong"}))),
            ("$subscribed", Some(position)) => {
                position.subscribed = true;
                if self.online_since.is_none() && self.positions.iter().all(|position| position.subscribed) {
                    (self.online_since, self.failures) = (Some(Instant::now()), 0);
                    run.online.fetch_add(1, Ordering::Relaxed);
                    run.meter().connected(began.elapsed());
                }
            }
            (kind @ ("$reset" | "$gap"), Some(Position { channel, seq, mark, acked, .. })) => {
                let mut oracle = run.oracle();
                oracle.unexpected(format!("client {number} got {kind} at seq {seq} of {channel}"));
                // A reset has no `to`, and starts again from 0.
                oracle.moved(number, channel, frame.to);
                (*seq, *acked, *mark) = (frame.to, frame.to, String::new());
            }
            ("$error", None) if frame.code == "forbidden" && self.plan.forbidden.is_some() => {}
            ("$error", _) => {
                let error = format!("{}: {}", frame.code.escape_debug(), frame.message.escape_debug());
                if !frame.retryable {
                    run.fail(format!("the gateway refused client {number} with {error}"));
                }
                bail!(error);
            }
            _ => {}
        }
        Ok(None)
    }

    async fn ack(&mut self, socket: &mut Socket) -> Result<()> {
        for position in self.positions.iter_mut().filter(|position| position.seq > position.acked) {
            socket
                .feed(message_of(json!({"type": "ack", "channel": position.channel, "seq": position.seq})))
                .await?;
            self.run.meter().traffic.acked += position.seq - position.acked;
            position.acked = position.seq;
        }
        Ok(socket.flush().await?)
    }

    /// Reads to the end, so that the gateway has seen the last acks.
    async fn close(&mut self, mut socket: Socket) -> Result<()> {
        self.ack(&mut socket).await?;
        socket.close(None).await?;
        while socket.next().await.transpose()?.is_some() {}
        Ok(())
    }
}

fn message_of(frame: Value) -> Message {
    Message::text(frame.to_string())
}
