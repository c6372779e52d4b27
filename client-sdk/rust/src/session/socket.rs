//! Delivery over one WebSocket, from `hello` until it fails or the app closes it.

use std::{
    collections::{HashMap, VecDeque},
    ops::ControlFlow,
    sync::Arc,
    time::Duration,
};

use futures_util::{FutureExt, SinkExt, StreamExt};
use seqgate_protocol::{Channel, ClientFrame, Hello, Subscribe};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, sleep_until, timeout};
use tokio_tungstenite::tungstenite::Message as WsMessage;

use super::{
    Command, Session, Shared,
    cursor::{Cursor, Step},
    frame::{Control, Failure, ServerFrame},
    table::{Entry, Table},
};
use crate::{Error, Position, ReadUpdate, backoff, http::WebSocket, token::Token};

const OPEN_TIMEOUT: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// The link is taken for dead after two heartbeats and this long without a frame.
const SILENCE_GRACE: Duration = Duration::from_secs(2);

enum Phase {
    Asked { refusals: u32 },
    Live { events: u64 },
    Refused { refusals: u32, retry_at: Instant },
}

pub(super) struct Socket {
    stream: WebSocket,
    heartbeat: Duration,
    renew_at: Option<Instant>,
    /// A subscription that is not listed has yet to be asked for.
    phases: HashMap<u64, Phase>,
    /// Channels that were just left. Each waits for a `$pong`, which shows that no frame of the old
    /// subscription is still on its way to be mistaken for a new one's.
    leaving: VecDeque<Channel>,
    outgoing: Vec<ClientFrame>,
}

impl Socket {
    pub async fn open(shared: &Shared, token: Token) -> Result<Self, Error> {
        let mut hello = Hello::default();
        (hello.token, hello.client_id) = (token.text, Some(shared.client_id.clone()));
        let greet = async {
            let mut socket = Self {
                stream: shared.http.open_socket().await?,
                heartbeat: Duration::ZERO,
                renew_at: token.renew_at,
                phases: HashMap::new(),
                leaving: VecDeque::new(),
                outgoing: vec![ClientFrame::Hello(hello)],
            };
            socket.flush().await?;
            loop {
                match socket.read().await? {
                    ServerFrame::Control(Control::Welcome { heartbeat }) => {
                        socket.heartbeat = Duration::from_secs_f64(heartbeat.clamp(0.1, 3600.0));
                        return Ok(socket);
                    }
                    ServerFrame::Control(Control::Error(failure)) => return Err(failure.into()),
                    _ => {}
                }
            }
        };
        timeout(OPEN_TIMEOUT, greet).await.unwrap_or_else(|_| Err(lost("was not answered in time")))
    }

    /// Returns `Ok` when the app has closed the client.
    pub async fn serve(mut self, session: &mut Session) -> Result<(), Error> {
        let mut renewal = renew(session.shared.clone(), self.renew_at).boxed();
        let mut ticks = interval(Duration::from_millis(500));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut heard = Instant::now();
        loop {
            self.catch_up(&mut session.table);
            self.flush().await?;
            tokio::select! {
                command = session.commands.recv() => {
                    if self.obey(command, session).is_break() {
                        self.close(&mut session.table).await;
                        return Ok(());
                    }
                }
                frame = self.read() => {
                    heard = Instant::now();
                    self.receive(frame?, session)?;
                    // The window bounds how many frames can be waiting.
                    while let Some(frame) = self.read().now_or_never() {
                        self.receive(frame?, session)?;
                    }
                }
                token = &mut renewal => {
                    let token = token?;
                    renewal = renew(session.shared.clone(), token.renew_at).boxed();
                    self.outgoing.push(ClientFrame::refresh(token.text));
                }
                _ = ticks.tick() => {
                    if heard.elapsed() > self.heartbeat * 2 + SILENCE_GRACE {
                        return Err(lost("has gone silent"));
                    }
                }
            }
        }
    }

    /// Takes every command that is waiting, so that a run of acks becomes one frame.
    fn obey(&mut self, mut command: Option<Command>, session: &mut Session) -> ControlFlow<()> {
        loop {
            if let Some(mut entry) = session.table.obey(command)? {
                self.leave(&mut entry);
            }
            let Ok(next) = session.commands.try_recv() else { return ControlFlow::Continue(()) };
            command = Some(next);
        }
    }

    fn leave(&mut self, entry: &mut Entry) {
        match self.phases.remove(&entry.id) {
            Some(Phase::Live { .. }) => self.outgoing.extend(ack(entry)),
            Some(Phase::Asked { .. }) => {}
            Some(Phase::Refused { .. }) | None => return,
        }
        self.outgoing.push(ClientFrame::unsubscribe(&entry.channel));
        self.outgoing.push(ClientFrame::Ping);
        self.leaving.push_back(entry.channel.clone());
    }

    /// Queues the subscribes and acks that are due.
    fn catch_up(&mut self, table: &mut Table) {
        for entry in table.iter_mut() {
            let refusals = match self.phases.get(&entry.id) {
                // With no acks to move the window on, an observer asks again when it has used one up.
                Some(Phase::Live { events }) if entry.settings.observer => {
                    let window = entry.settings.window;
                    if *events >= window && entry.cursor.unacked_events() <= window / 2 {
                        self.leave(entry);
                    }
                    continue;
                }
                Some(Phase::Live { .. }) => {
                    self.outgoing.extend(ack(entry));
                    continue;
                }
                Some(Phase::Refused { refusals, retry_at }) if *retry_at <= Instant::now() => *refusals,
                None if !self.leaving.contains(&entry.channel) => 0,
                _ => continue,
            };
            self.outgoing.push(subscribe(entry));
            self.phases.insert(entry.id, Phase::Asked { refusals });
        }
    }

    fn receive(&mut self, frame: ServerFrame, session: &mut Session) -> Result<(), Error> {
        let table = &mut session.table;
        match frame {
            ServerFrame::Event(event) => {
                if let Some((id, Phase::Live { events })) = self.phase(table, &event.channel) {
                    *events += 1;
                    table.step(id, |cursor| cursor.event(event))?;
                }
            }
            ServerFrame::Snapshot(it) => {
                self.step(table, &it.channel, |cursor| cursor.snapshot(it.as_of, it.mark, it.payload))?;
            }
            ServerFrame::Control(Control::Gap { channel, from, to }) => {
                self.step(table, &channel, |cursor| cursor.gap(from, to))?;
            }
            ServerFrame::Control(Control::Reset { channel }) => self.step(table, &channel, Cursor::reset)?,
            ServerFrame::Control(Control::Subscribed { channel, head, since, since_mark, resumed }) => {
                if let Some((id, phase @ Phase::Asked { .. })) = self.phase(table, &channel) {
                    *phase = Phase::Live { events: 0 };
                    let since = Position::new(since, since_mark);
                    table.step(id, |cursor| cursor.subscribed(since, head, resumed))?;
                }
            }
            ServerFrame::Control(Control::Error(failure)) => self.refused(failure, session)?,
            ServerFrame::Control(Control::Read(change)) => {
                let _ = session.shared.reads.send(ReadUpdate::Changed(change));
            }
            ServerFrame::Control(Control::Ping) => self.outgoing.push(ClientFrame::Pong),
            ServerFrame::Control(Control::Pong) => drop(self.leaving.pop_front()),
            ServerFrame::Control(Control::Welcome { .. } | Control::Ignored) => {}
        }
        Ok(())
    }

    fn phase(&mut self, table: &Table, channel: &str) -> Option<(u64, &mut Phase)> {
        let id = table.id_of(channel)?;
        Some((id, self.phases.get_mut(&id)?))
    }

    fn step(
        &mut self,
        table: &mut Table,
        channel: &str,
        step: impl FnOnce(&mut Cursor) -> Step,
    ) -> Result<(), Error> {
        match self.phase(table, channel) {
            Some((id, Phase::Live { .. })) => table.step(id, step),
            _ => Ok(()),
        }
    }

    fn refused(&mut self, failure: Failure, session: &mut Session) -> Result<(), Error> {
        let Some(channel) = &failure.channel else { return Err(failure.into()) };
        let Some((id, phase)) = self.phase(&session.table, channel) else { return Ok(()) };
        if failure.retryable {
            let refusals = if let Phase::Asked { refusals } = phase { refusals.saturating_add(1) } else { 1 };
            *phase = Phase::Refused { refusals, retry_at: Instant::now() + backoff::delay(refusals) };
            (session.shared.on_error)(&failure.into());
        } else if let Some(entry) = session.table.remove(id) {
            self.phases.remove(&id);
            entry.fail(failure.into());
        }
        Ok(())
    }

    async fn read(&mut self) -> Result<ServerFrame, Error> {
        loop {
            return match self.stream.next().await {
                Some(Ok(WsMessage::Text(text))) => ServerFrame::parse(&text).map_err(|error| {
                    Error::connection("the gateway sent a frame that cannot be read", &error)
                }),
                Some(Ok(WsMessage::Close(Some(close)))) => {
                    Err(lost(&format!("was closed with code {}", close.code)))
                }
                Some(Ok(WsMessage::Close(None))) | None => Err(lost("was closed")),
                Some(Ok(_)) => continue,
                Some(Err(error)) => Err(Error::connection("the connection was lost", &error)),
            };
        }
    }

    async fn flush(&mut self) -> Result<(), Error> {
        if self.outgoing.is_empty() {
            return Ok(());
        }
        let write = async {
            for frame in self.outgoing.drain(..) {
                let text = serde_json::to_string(&frame).map_err(std::io::Error::from)?;
                self.stream.feed(WsMessage::text(text)).await?;
            }
            self.stream.flush().await
        };
        let written = timeout(WRITE_TIMEOUT, write).await.map_err(|_| lost("takes no more data"))?;
        written.map_err(|error| Error::connection("the connection was lost", &error))
    }

    /// Waits for the gateway's close, which shows that it has read the last acks.
    async fn close(mut self, table: &mut Table) {
        let live =
            table.iter_mut().filter(|entry| matches!(self.phases.get(&entry.id), Some(Phase::Live { .. })));
        self.outgoing.extend(live.filter_map(ack));
        let goodbye = async {
            if self.flush().await.is_ok() && self.stream.close(None).await.is_ok() {
                while self.read().await.is_ok() {}
            }
        };
        let _ = timeout(CLOSE_TIMEOUT, goodbye).await;
    }
}

fn lost(how: &str) -> Error {
    Error::Connection(format!("the connection {how}"))
}

fn subscribe(entry: &mut Entry) -> ClientFrame {
    let (mut frame, start) = (Subscribe::default(), entry.cursor.ask());
    frame.channel = Some(entry.channel.to_string());
    frame.last_seq = start.map(|start| start.seq);
    frame.last_mark = start.and_then(|start| start.mark).map(|mark| mark.to_string());
    frame.window = Some(entry.settings.window);
    frame.hints = entry.settings.hints;
    frame.snapshot = entry.settings.snapshot;
    ClientFrame::Subscribe(frame)
}

fn ack(entry: &mut Entry) -> Option<ClientFrame> {
    let seq = entry.cursor.take_socket_ack().filter(|_| !entry.settings.observer)?;
    Some(ClientFrame::ack(&entry.channel, seq))
}

/// Gets the next token when it is due, however many tries that takes.
async fn renew(shared: Arc<Shared>, at: Option<Instant>) -> Result<Token, Error> {
    let Some(at) = at else { return std::future::pending().await };
    sleep_until(at).await;
    let mut failures = 0u32;
    loop {
        match shared.tokens.current().await {
            Ok(token) => return Ok(token),
            Err(error) => shared.survive(error)?,
        }
        failures = failures.saturating_add(1);
        sleep(backoff::delay(failures)).await;
    }
}
