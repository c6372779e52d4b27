//! The files that are built into the binary: the page, the browser SDK and the socket's description.

use axum::{
    body::Body,
    http::header,
    response::{IntoResponse, Response},
};
use include_dir::{Dir, include_dir};
use seqgate_protocol::ErrorCode;

use super::{Problem, State, extract::Segment};

static CONSOLE: Dir = include_dir!("$CARGO_MANIFEST_DIR/console");

/// The page holds the API key and shows users' text, so it may run and load only its own files.
const POLICY: &str =
    "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

fn file(name: &str, body: impl Into<Body>) -> Response {
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        Some("json") => "application/json",
        _ => "application/octet-stream",
    };
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-cache"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, body.into()).into_response()
}

pub async fn sdk() -> Response {
    file("sdk.js", include_str!("../../assets/sdk.js"))
}

pub async fn asyncapi() -> Response {
    file("asyncapi.json", include_str!("../../assets/asyncapi.json"))
}

pub async fn page(gateway: State) -> Result<Response, Problem> {
    page_file(gateway, Segment("index.html".into())).await
}

pub async fn page_file(gateway: State, Segment(name): Segment<String>) -> Result<Response, Problem> {
    let body = match &gateway.settings.console_dir {
        Some(folder) if !name.contains(['/', '\\']) => std::fs::read(folder.join(&name)).ok().map(Body::from),
        _ => CONSOLE.get_file(&name).map(|file| file.contents().into()),
    };
    body.map(|body| file(&name, body))
        .ok_or_else(|| Problem::new(ErrorCode::NotFound, "the page has no such file"))
}
