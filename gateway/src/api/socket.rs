//! The WebSocket: the upgrade, `hello`, and the loop that reads frames and pumps the session.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use axum::{body::Body, extract::Request, response::Response};
use futures_util::{FutureExt, StreamExt};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use seqgate_protocol::{Channel, ClientFrame, ErrorCode, Subscribe};
use tokio::{
    io::AsyncWriteExt,
    time::{Sleep, sleep, timeout},
};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Error as WsError, Message,
        handshake::server::create_response_with_body,
        protocol::{CloseFrame, Role, WebSocketConfig, frame::coding::CloseCode},
    },
};

use super::{Origins, Problem, State, outlet::Outlet, watched::Watched};
use crate::{
    auth::Allowance,
    delivery::{Ending, Options, Seat, Session, Sink, Transport, frames},
    gateway::Gateway,
    input::InputError,
    store::Position,
};

/// Every idle connection holds one, and most frames are acks.
const READ_BUFFER: usize = 512;
/// After this many, the other connections on the thread get their turn.
const FRAMES_IN_A_TURN: usize = 32;
/// Each may queue an answer, so a client that reads nothing is not read either after this many.
const FRAMES_WHILE_FULL: u16 = 256;
const CLOSING_PATIENCE: Duration = Duration::from_secs(2);

type Socket = WebSocketStream<Outlet>;

/// Why a connection ends.
enum Close {
    Gone,
    Refused(Box<Problem>),
    Silent,
    Restart,
}

impl<E: Into<Problem>> From<E> for Close {
    fn from(error: E) -> Self {
        Self::Refused(Box::new(error.into()))
    }
}

pub async fn upgrade(gateway: State, origins: Origins, mut request: Request) -> Result<Response, Problem> {
    let response = create_response_with_body(&request, Body::empty);
    let response = response
        .map_err(|cause| Problem::invalid(format!("this route needs a WebSocket upgrade: {cause}")))?;
    if !origins.may_open_socket(request.headers()) {
        return Err(Problem::new(
            ErrorCode::Forbidden,
            "this page's origin is not among those set by --allow-origin",
        ));
    }
    let (seat, upgrade) = (gateway.delivery.peers.seat()?, hyper::upgrade::on(&mut request));
    // The handshake has a task of its own, so that a connection's task holds only what its loop needs.
    tokio::spawn(async move {
        let Some(mut socket) = take_over(upgrade, gateway.settings.limits.max_frame).await else { return };
        match greet(&gateway, &mut socket, seat).await {
            Ok(session) => {
                let (allowance, gateway) = (Allowance::full(), gateway.0);
                tokio::spawn(
                    Box::new(Connection {
                        socket,
                        session,
                        gateway,
                        allowance,
                        pause: None,
                        read_while_full: 0,
                        parser_is_empty: false,
                    })
                    .run(),
                );
            }
            Err(reason) => close(socket, reason).await,
        }
    });
    Ok(response)
}

/// Takes the bare stream back from hyper, which frees the buffers that HTTP needed.
async fn take_over(upgrade: OnUpgrade, max_frame: usize) -> Option<Socket> {
    let parts = upgrade.await.ok()?.downcast::<TokioIo<Watched>>().ok()?;
    let config = WebSocketConfig::default().read_buffer_size(READ_BUFFER).write_buffer_size(0);
    let config = config.max_message_size(Some(max_frame)).max_frame_size(Some(max_frame));
    let outlet = Outlet::new(parts.io.into_inner().into_stream());
    Some(
        WebSocketStream::from_partially_read(outlet, parts.read_buf.to_vec(), Role::Server, Some(config))
            .await,
    )
}

async fn greet(gateway: &Gateway, socket: &mut Socket, seat: Seat) -> Result<Session, Close> {
    let limits = &gateway.settings.limits;
    let first = async {
        loop {
            if let Some(frame) = frame_of(socket.next().await, limits.max_frame)? {
                return Ok::<_, Close>(frame);
            }
            poll_fn(|cx| socket.get_mut().poll_drain(cx)).await.map_err(|_| Close::Gone)?;
        }
    };
    let late = |_| Problem::invalid("no `hello` came within the time set by --hello-timeout");
    let ClientFrame::Hello(hello) = timeout(limits.hello_timeout, first).await.map_err(late)?? else {
        return Err(Problem::invalid("the first frame must be `hello`").into());
    };
    let principal = gateway.auth.identify(&hello.token).await?;
    let own = hello.last_seq.map(|_| principal.readable(None)).transpose()?;
    let mut session =
        Session::open(gateway.delivery.clone(), seat, principal, hello.client_id, Transport::Ws)?;
    socket.get_mut().control(&session.welcome(), None);
    if let Some(channel) = own {
        let start = hello.last_seq.map(|seq| Position::claimed(seq, hello.last_mark.as_deref()));
        session.subscribe(&channel, Options { start, ..Options::default() })?;
    }
    Ok(session)
}

/// `None` for a WebSocket ping or pong.
fn frame_of(
    message: Option<Result<Message, WsError>>,
    max_frame: usize,
) -> Result<Option<ClientFrame>, Close> {
    match message {
        Some(Ok(Message::Text(text))) if text.trim_start().starts_with('{') => Ok(Some(
            serde_json::from_str(&text)
                .map_err(|fault| InputError::json(&fault, 1).at("the frame is not valid"))?,
        )),
        Some(Ok(Message::Text(_) | Message::Binary(_))) => {
            Err(Problem::invalid("a frame must be a JSON object in a text message").into())
        }
        Some(Ok(Message::Ping(_) | Message::Pong(_) | Message::Frame(_))) => Ok(None),
        Some(Err(WsError::Capacity(_))) => {
            Err(InputError::too_large("the frame", max_frame, "--max-frame").into())
        }
        Some(Err(WsError::Utf8(_))) => Err(Problem::invalid("the frame is not UTF-8").into()),
        Some(Ok(Message::Close(_)) | Err(_)) | None => Err(Close::Gone),
    }
}

struct Connection {
    socket: Socket,
    session: Session,
    gateway: Arc<Gateway>,
    allowance: Allowance,
    /// Set while the client is over its frame rate.
    pause: Option<Pin<Box<Sleep>>>,
    read_while_full: u16,
    parser_is_empty: bool,
}

impl Connection {
    async fn run(mut self: Box<Self>) {
        let reason = loop {
            let refreshed = match poll_fn(|cx| self.turn(cx)).await {
                Ok(token) => Box::pin(self.refresh(token)).await,
                Err(reason) => Err(reason),
            };
            if let Err(reason) = refreshed {
                break reason;
            }
        };
        self.finish(reason).await;
    }

    fn finish(self: Box<Self>, reason: Close) -> impl Future<Output = ()> {
        let seat = self.session.into_seat();
        Box::pin(close(self.socket, reason).map(|()| drop(seat)))
    }

    /// Reads what has come, writes all that is due, and flushes once. Ready with a token to check.
    fn turn(&mut self, cx: &mut Context) -> Poll<Result<String, Close>> {
        if let Some(token) = self.read(cx)? {
            return Poll::Ready(Ok(token));
        }
        let outlet = self.socket.get_mut();
        self.session.pump(cx, outlet).map_err(|ending| match ending {
            Ending::Refused(error) => Close::from(error),
            Ending::Silent => Close::Silent,
            Ending::Restart => Close::Restart,
        })?;
        let was_full = outlet.is_full();
        let _ = outlet.poll_drain(cx).map_err(|_| Close::Gone)?;
        if outlet.take_progress() {
            self.session.note_life();
        }
        if was_full && !outlet.is_full() {
            self.read_while_full = 0;
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    fn read(&mut self, cx: &mut Context) -> Result<Option<String>, Close> {
        for _ in 0..FRAMES_IN_A_TURN {
            if self.pause.as_mut().is_some_and(|pause| pause.poll_unpin(cx).is_pending())
                || self.read_while_full >= FRAMES_WHILE_FULL
            {
                return Ok(None);
            }
            self.pause = None;
            // Most turns only write, and asking the kernel's side alone is cheaper than asking the parser.
            if self.parser_is_empty && self.socket.get_mut().stream().poll_read_ready(cx).is_pending() {
                return Ok(None);
            }
            let message = self.socket.poll_next_unpin(cx);
            self.parser_is_empty = message.is_pending();
            let Poll::Ready(message) = message else { return Ok(None) };
            self.session.note_life();
            let frame = frame_of(message, self.gateway.settings.limits.max_frame)?;
            if let Some(ClientFrame::Ack { channel, seq, .. }) = &frame
                && self.ack(channel.as_deref(), *seq)
            {
                continue;
            }
            self.count_frame();
            match frame {
                Some(ClientFrame::Refresh { token, .. }) => return Ok(Some(token)),
                Some(frame) => self.act_on(frame)?,
                None => {}
            }
        }
        cx.waker().wake_by_ref();
        Ok(None)
    }

    fn count_frame(&mut self) {
        let now = Instant::now();
        self.read_while_full += u16::from(self.socket.get_ref().is_full());
        self.allowance.spend(1, self.gateway.settings.limits.max_frame_rate, now);
        let debt = self.allowance.debt(now);
        // A longer pause than is owed lets frames be read in groups, for fewer wake-ups.
        self.pause = (!debt.is_zero()).then(|| Box::pin(sleep(debt.max(Duration::from_millis(20)))));
    }

    fn ack(&mut self, channel: Option<&str>, seq: u64) -> bool {
        let own = self.session.principal().user().map(|user| user.own.clone());
        channel.or(own.as_deref()).is_some_and(|channel| self.session.ack(channel, seq))
    }

    fn act_on(&mut self, frame: ClientFrame) -> Result<(), Close> {
        match frame {
            ClientFrame::Hello(_) => {
                return Err(Problem::invalid("`hello` comes once; send `refresh` with a new token").into());
            }
            ClientFrame::Ping => self.send(frames::PONG),
            ClientFrame::Subscribe(frame) => {
                let name = self.name_of(frame.channel.clone())?;
                self.for_channel(&name, |connection, channel| connection.subscribe(&channel, &frame));
            }
            ClientFrame::Unsubscribe { channel, .. } => {
                if let Ok(channel) = self.name_of(channel)?.parse::<Channel>() {
                    self.session.unsubscribe(&channel);
                    self.send(&frames::unsubscribed(&channel));
                }
            }
            // An ack may cross an unsubscribe, so one for no subscription is refused only if it never could have had one.
            ClientFrame::Ack { channel: Some(name), .. } => self.for_channel(&name, |_, _| Ok(())),
            _ => {}
        }
        Ok(())
    }

    fn name_of(&self, channel: Option<String>) -> Result<String, Close> {
        channel.map_or_else(|| Ok(self.session.principal().readable(None)?.to_string()), Ok)
    }

    /// Does something with a channel that the client may read. A fault concerns that channel alone.
    fn for_channel(&mut self, name: &str, act: impl FnOnce(&mut Self, Channel) -> Result<(), Problem>) {
        let channel = name
            .parse()
            .map_err(Problem::invalid)
            .and_then(|channel| Ok(self.session.principal().readable(Some(channel))?));
        if let Err(problem) = channel.and_then(|channel| act(self, channel)) {
            self.send(&problem.into_frame(Some(name)));
        }
    }

    fn subscribe(&mut self, channel: &Channel, frame: &Subscribe) -> Result<(), Problem> {
        if frame.window == Some(0) {
            return Err(Problem::invalid("`window` must be at least 1"));
        }
        let start = frame.last_seq.map(|seq| Position::claimed(seq, frame.last_mark.as_deref()));
        Ok(self.session.subscribe(
            channel,
            Options { start, window: frame.window, hints: frame.hints, snapshot: frame.snapshot },
        )?)
    }

    async fn refresh(&mut self, token: String) -> Result<(), Close> {
        let principal = self.gateway.auth.identify(&token).await?;
        for channel in self.session.refresh(principal)? {
            self.for_channel(&channel, |_, _| Ok(()));
        }
        self.send(&frames::refreshed(self.session.principal()));
        Ok(())
    }

    fn send(&mut self, frame: &str) {
        self.socket.get_mut().control(frame, None);
    }
}

async fn close(mut socket: Socket, reason: Close) {
    let farewell = match reason {
        Close::Gone => None,
        Close::Silent => Some((CloseCode::Away, "no sign of life")),
        Close::Restart => Some((CloseCode::Restart, "the gateway is restarting; connect again")),
        Close::Refused(problem) => {
            let (code, status) = (problem.code, problem.status);
            tracing::debug!(code, "socket refused");
            let close_code = match status {
                413 => CloseCode::Size,
                _ if problem.retryable => CloseCode::Again,
                _ => CloseCode::Policy,
            };
            socket.get_mut().control(&problem.into_frame(None), None);
            Some((close_code, code))
        }
    };
    let _ = timeout(CLOSING_PATIENCE, async {
        // If the client closed first, this queues the answer that tungstenite has ready.
        let _ = socket.close(farewell.map(|(code, reason)| CloseFrame { code, reason: reason.into() })).await;
        let _ = futures_util::SinkExt::flush(&mut socket).await;
        socket.get_mut().shutdown().await?;
        // Closing with bytes unread would reset the connection, and lose what was just written.
        tokio::io::copy(socket.get_mut().stream(), &mut tokio::io::sink()).await
    })
    .await;
}
