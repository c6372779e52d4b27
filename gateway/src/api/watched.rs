//! An HTTP connection that knows how long it has waited, and for what.
//!
//! hyper's header timeout also runs while a kept-alive connection is idle, which would close it under
//! a proxy's next request. Here the time for headers starts at their first byte.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use crate::settings::Limits;

/// Longer than the 60 s of nginx and most load balancers, so that they are the ones to close.
const KEEP_ALIVE: Duration = Duration::from_secs(75);
const LINGER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Idle,
    Headers,
    Answering,
    Closing,
}

pub struct Activity(Mutex<State>);

struct State {
    phase: Phase,
    since: Instant,
    blocked_since: Option<Instant>,
}

impl Activity {
    pub fn enter(&self, phase: Phase) {
        let mut state = self.0.lock();
        (state.phase, state.since) = (phase, Instant::now());
    }

    pub fn phase(&self) -> Phase {
        self.0.lock().phase
    }

    pub fn is_overdue(&self, limits: &Limits) -> bool {
        let state = self.0.lock();
        match (state.blocked_since, state.phase) {
            (Some(since), _) => since.elapsed() > limits.idle_timeout,
            (None, Phase::Idle) => state.since.elapsed() > KEEP_ALIVE,
            (None, Phase::Headers) => state.since.elapsed() > limits.header_timeout,
            (None, Phase::Answering) => false,
            (None, Phase::Closing) => state.since.elapsed() > LINGER,
        }
    }

    fn wrote<T>(&self, outcome: Poll<T>) -> Poll<T> {
        let mut state = self.0.lock();
        if outcome.is_pending() {
            state.blocked_since.get_or_insert_with(Instant::now);
        } else if state.blocked_since.take().is_some() {
            state.since = Instant::now();
        }
        outcome
    }
}

pub struct Watched {
    stream: TcpStream,
    activity: Arc<Activity>,
}

impl Watched {
    pub fn new(stream: TcpStream) -> (Self, Arc<Activity>) {
        let activity = Arc::new(Activity(Mutex::new(State {
            phase: Phase::Headers,
            since: Instant::now(),
            blocked_since: None,
        })));
        (Self { stream, activity: activity.clone() }, activity)
    }

    pub fn into_stream(self) -> TcpStream {
        self.stream
    }
}

impl AsyncRead for Watched {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        if self.activity.phase() == Phase::Idle {
            self.activity.enter(Phase::Headers);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Watched {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.activity.wrote(outcome)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write_vectored(cx, parts);
        self.activity.wrote(outcome)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Closing with a refused body unread would reset the connection, and the caller would never see
    /// the refusal. So the rest is read and dropped, for a moment.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        if self.activity.phase() != Phase::Closing {
            ready!(Pin::new(&mut self.stream).poll_shutdown(cx))?;
            self.activity.enter(Phase::Closing);
        }
        let mut unread = [0; 16 << 10];
        loop {
            let mut buffer = ReadBuf::new(&mut unread);
            ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer))?;
            if buffer.filled().is_empty() {
                return Poll::Ready(Ok(()));
            }
        }
    }
}
