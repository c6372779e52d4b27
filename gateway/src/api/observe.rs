//! Gives each request an id, a log line and, with a collector, a span.

use std::time::Instant;

use axum::{
    extract::{MatchedPath, Request, State},
    http::{HeaderName, HeaderValue, header},
    middleware::Next,
    response::Response,
};
use hyper::body::Body;
use tracing::{Instrument, Span};

use super::Problem;
use crate::telemetry::{metrics, request_span};

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// A proxy's id is kept if it is plain enough to be written into a log.
fn request_id(request: &Request) -> HeaderValue {
    let plain = |id: &&HeaderValue| {
        (1..=128).contains(&id.len())
            && id.as_bytes().iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=".contains(byte))
    };
    request.headers().get(REQUEST_ID).filter(plain).cloned().unwrap_or_else(|| rand::random::<u64>().into())
}

pub async fn layer(State(traced): State<bool>, request: Request, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().cloned();
    around(traced, route.as_ref().map_or("unknown", MatchedPath::as_str), request, |request| {
        next.run(request)
    })
    .await
}

/// Only the route is recorded, never the URL, whose query may hold a token.
pub async fn around<F: Future<Output = Response>>(
    traced: bool,
    route: &str,
    request: Request,
    answer: impl FnOnce(Request) -> F,
) -> Response {
    metrics::REQUESTS.add(1);
    let (began, id, method) = (Instant::now(), request_id(&request), request.method().clone());
    let has_body = !request.body().is_end_stream();
    let request_id = id.to_str().unwrap_or_default();
    let span =
        if traced { request_span(&method, route, request_id, request.headers()) } else { Span::none() };

    let mut response = answer(request).instrument(span.clone()).await;

    let (method, status, micros) =
        (method.as_str(), response.status().as_u16(), began.elapsed().as_micros() as u64);
    span.record("http.response.status_code", i64::from(status));
    match response.extensions().get::<Problem>() {
        Some(Problem { code, detail, cause, status: 500.., .. }) => {
            let cause = cause.as_ref().map_or_else(|| detail.clone(), ToString::to_string);
            tracing::warn!(request_id, method, route, status, code, cause, "request failed");
        }
        // The detail may quote a payload.
        Some(Problem { code, .. }) => {
            tracing::info!(request_id, method, route, status, code, "request refused")
        }
        None => tracing::debug!(request_id, method, route, status, micros, "request"),
    }
    // A refusal may leave the body unread, and then hyper closes. Unwarned, a caller would lose its next request.
    if has_body && status >= 400 && status != 409 {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response.headers_mut().insert(REQUEST_ID, id);
    response
}
