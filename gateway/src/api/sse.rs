//! Server-sent events: the socket's frames, for one channel, one way.

use std::{convert::Infallible, io::Write, task::Poll};

use axum::{
    body::Body,
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
};
use seqgate_protocol::{Channel, ClientId};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    Problem, State,
    extract::{Params, bearer, header_text},
};
use crate::{
    delivery::{DeliveryError, Ending, Options, Session, Sink, Transport, frames},
    store::{Entry, Position},
};

pub const CONTENT_TYPE: &str = "text/event-stream";
const CHUNK: usize = 32 << 10;

#[derive(Deserialize, IntoParams, Default)]
#[serde(rename_all = "camelCase", default)]
#[into_params(parameter_in = Query)]
pub struct SseParams {
    #[param(value_type = Option<String>)]
    channel: Option<Channel>,
    /// The last seq seen. `Last-Event-ID` overrides it.
    since: Option<u64>,
    last_mark: Option<String>,
    #[param(value_type = Option<String>)]
    client_id: Option<ClientId>,
    hints: bool,
    snapshot: bool,
    /// For EventSource, which cannot set a header.
    token: Option<String>,
}

/// A channel's events as they happen.
#[utoipa::path(get, path = "/sse", params(SseParams), responses((status = 200, body = String, content_type = "text/event-stream")))]
pub async fn stream(
    gateway: State,
    headers: HeaderMap,
    Params(params): Params<SseParams>,
) -> Result<Response, Problem> {
    let credential = bearer(&headers).or_else(|missing| params.token.as_deref().ok_or(missing))?;
    let principal = gateway.auth.identify(credential).await?;
    let channel = principal.readable(params.channel)?;
    // EventSource repeats its first URL, so the header is the later word.
    let start = match header_text(&headers, "last-event-id")?.filter(|id| !id.is_empty()) {
        Some(id) => {
            let (seq, mark) = id.split_once(':').unwrap_or((id, ""));
            let seq =
                seq.parse().map_err(|_| Problem::invalid("`Last-Event-ID` must be `seq` or `seq:mark`"))?;
            Some(Position::claimed(seq, Some(mark)))
        }
        None => params.since.map(|seq| Position::claimed(seq, params.last_mark.as_deref())),
    };
    let open =
        |seat| Session::open(gateway.delivery.clone(), seat, principal, params.client_id, Transport::Sse);
    let mut chunk = Chunk::default();
    let mut session = match gateway.delivery.peers.seat().and_then(open) {
        // EventSource tries again after a stream that ends, but never after a status other than 200.
        Err(stopping @ DeliveryError::Stopping) => {
            chunk.control(&Problem::from(stopping).into_frame(None), None);
            return Ok(respond(chunk.0.into()));
        }
        session => session?,
    };
    session.subscribe(
        &channel,
        Options { start, window: None, hints: params.hints, snapshot: params.snapshot },
    )?;

    chunk.control(&session.welcome(), None);
    let mut session = Some(session);
    let chunks = futures_util::stream::poll_fn(move |cx| {
        if let Some(Err(ending)) = session.as_mut().map(|session| session.pump(cx, &mut chunk)) {
            if let Ending::Refused(error) = ending {
                chunk.control(&Problem::from(error).into_frame(None), None);
            }
            session = None;
        }
        match std::mem::take(&mut chunk.0) {
            bytes if !bytes.is_empty() => Poll::Ready(Some(Ok::<_, Infallible>(bytes))),
            _ if session.is_none() => Poll::Ready(None),
            _ => Poll::Pending,
        }
    });
    Ok(respond(Body::from_stream(chunks)))
}

fn respond(body: Body) -> Response {
    let headers = [
        (header::CONTENT_TYPE, CONTENT_TYPE),
        (header::CACHE_CONTROL, "no-store, no-transform"),
        (header::CONNECTION, "close"),
        (header::HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    (headers, body).into_response()
}

#[derive(Default)]
struct Chunk(Vec<u8>);

impl Chunk {
    /// A line break in valid JSON is between tokens, so each line can go in a `data` field of its own.
    fn message(&mut self, position: Option<Position>, text: &[u8], end: &[u8]) {
        // Writing to a Vec cannot fail.
        let _ = match position {
            Some(Position { seq, mark: Some(mark) }) => writeln!(self.0, "id: {seq}:{mark}"),
            Some(Position { seq, mark: None }) => writeln!(self.0, "id: {seq}"),
            None => Ok(()),
        };
        self.0.extend_from_slice(b"data: ");
        let mut rest = text;
        while let Some(line_end) = rest.iter().position(|byte| matches!(byte, b'\r' | b'\n')) {
            self.0.extend_from_slice(&rest[..line_end]);
            self.0.extend_from_slice(b"\ndata: ");
            rest = rest[line_end..].strip_prefix(b"\r\n").unwrap_or(&rest[line_end + 1..]);
        }
        [rest, end, b"\n\n"].iter().for_each(|part| self.0.extend_from_slice(part));
    }
}

impl Sink for Chunk {
    fn event(&mut self, entry: &Entry, hint: bool) {
        self.message(Some(entry.position()), entry.unclosed(hint), b"}");
    }

    fn control(&mut self, frame: &str, position: Option<Position>) {
        self.message(position, frame.as_bytes(), b"");
    }

    fn heartbeat(&mut self) {
        self.control(frames::PING, None);
    }

    fn is_full(&self) -> bool {
        self.0.len() >= CHUNK
    }
}
