//! The writing half of a WebSocket: a queue that holds no memory while it is empty.
//!
//! tungstenite's own write buffer keeps the size of its largest burst for the life of the connection.
//! So events are framed here, with tungstenite's header writer, and what tungstenite writes itself
//! (pongs and closes) joins the same queue, whole.

use std::{
    collections::VecDeque,
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_tungstenite::tungstenite::protocol::frame::{
    FrameHeader,
    coding::{Control, Data, OpCode},
};

use crate::{
    delivery::{Sink, frames},
    store::{Entry, Position},
};

const FULL: usize = 64 << 10;
/// A larger event is shared with the other readers instead of copied.
const COPY_UP_TO: usize = 4 << 10;

pub struct Outlet {
    stream: TcpStream,
    chunks: VecDeque<Bytes>,
    /// Follows the chunks.
    tail: Vec<u8>,
    queued: usize,
    blocked: bool,
    progressed: bool,
}

impl Outlet {
    pub fn new(stream: TcpStream) -> Self {
        Self {
            stream,
            chunks: VecDeque::new(),
            tail: Vec::new(),
            queued: 0,
            blocked: false,
            progressed: false,
        }
    }

    pub fn stream(&mut self) -> &mut TcpStream {
        &mut self.stream
    }

    /// Whether the client has made room since this was last asked. A write that never had to wait
    /// shows nothing, since the kernel takes it from a dead link too.
    pub fn take_progress(&mut self) -> bool {
        std::mem::take(&mut self.progressed)
    }

    pub fn poll_drain(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        while self.queued > 0 {
            let stream = Pin::new(&mut self.stream);
            let written = if self.chunks.is_empty() {
                stream.poll_write(cx, &self.tail)
            } else {
                let parts = self.chunks.iter().map(|chunk| &chunk[..]).chain([&self.tail[..]]);
                stream.poll_write_vectored(cx, &parts.take(64).map(IoSlice::new).collect::<Vec<_>>())
            };
            let was_blocked = std::mem::replace(&mut self.blocked, written.is_pending());
            match ready!(written)? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.advance(written),
            }
            self.progressed |= was_blocked;
        }
        Poll::Ready(Ok(()))
    }

    fn advance(&mut self, mut written: usize) {
        self.queued -= written;
        if self.queued == 0 {
            (self.chunks, self.tail) = Default::default();
            return;
        }
        self.seal_tail();
        while let Some(chunk) = self.chunks.pop_front_if(|chunk| chunk.len() <= written) {
            written -= chunk.len();
        }
        self.chunks.iter_mut().take(1).for_each(|chunk| chunk.advance(written));
    }

    fn seal_tail(&mut self) {
        if !self.tail.is_empty() {
            self.chunks.push_back(std::mem::take(&mut self.tail).into());
        }
    }

    /// The caller then adds exactly `length` bytes.
    fn header(&mut self, opcode: OpCode, length: usize) {
        let header = FrameHeader { opcode, ..FrameHeader::default() };
        self.queued += header.len(length as u64) + length;
        self.tail.reserve(16 + length.min(COPY_UP_TO));
        // Writing to a Vec cannot fail.
        let _ = header.format(length as u64, &mut self.tail);
    }
}

impl Sink for Outlet {
    fn event(&mut self, entry: &Entry, hint: bool) {
        let text = entry.unclosed(hint);
        self.header(OpCode::Data(Data::Text), text.len() + 1);
        if hint || text.len() < COPY_UP_TO {
            self.tail.extend_from_slice(text);
            self.tail.push(b'}');
        } else {
            self.seal_tail();
            self.chunks.push_back(entry.text.clone());
        }
    }

    fn control(&mut self, frame: &str, _: Option<Position>) {
        self.header(OpCode::Data(Data::Text), frame.len());
        self.tail.extend_from_slice(frame.as_bytes());
    }

    /// A page sees only `$ping`, and its browser answers only the WebSocket ping.
    fn heartbeat(&mut self) {
        self.control(frames::PING, None);
        self.header(OpCode::Control(Control::Ping), 0);
    }

    fn is_full(&self) -> bool {
        self.queued >= FULL
    }
}

impl AsyncRead for Outlet {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

/// Writes only queue. The connection's loop drains the queue on each of its turns.
impl AsyncWrite for Outlet {
    fn poll_write(mut self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.tail.extend_from_slice(bytes);
        self.queued += bytes.len();
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
