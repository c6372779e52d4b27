//! Which pages may use the gateway from a browser.

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use axum::http::{HeaderMap, HeaderValue, Method, header};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

/// Empty means any: credentials are bearer tokens, which a page cannot borrow as it can a cookie.
#[derive(Clone)]
pub struct Origins(Arc<[HeaderValue]>);

impl Origins {
    pub fn parse(origins: &[String]) -> anyhow::Result<Self> {
        let origins = origins
            .iter()
            .map(|origin| origin.trim().trim_end_matches('/'))
            .filter(|origin| !origin.is_empty());
        if origins.clone().any(|origin| origin == "*") {
            return Ok(Self(Arc::new([])));
        }
        let parse = |origin: &str| {
            let bare = origin.split_once("://").is_some_and(|(_, host)| !host.contains(['/', '*', ' ']));
            let value = HeaderValue::from_str(&origin.to_ascii_lowercase()).ok().filter(|_| bare);
            value.with_context(|| {
                format!("--allow-origin must look like https://app.example.com, not {origin:?}")
            })
        };
        origins.map(parse).collect::<Result<_, _>>().map(Self)
    }

    pub fn cors(&self) -> CorsLayer {
        CorsLayer::new()
            .allow_origin(if self.0.is_empty() {
                AllowOrigin::any()
            } else {
                AllowOrigin::list(self.0.iter().cloned())
            })
            .allow_methods([Method::GET, Method::POST, Method::PUT, Method::DELETE])
            // A wildcard would not cover Authorization.
            .allow_headers(AllowHeaders::mirror_request())
            .expose_headers([header::RETRY_AFTER, super::observe::REQUEST_ID])
            .max_age(Duration::from_secs(7200))
    }

    /// Browsers do not apply CORS to a WebSocket, so the gateway must.
    pub fn may_open_socket(&self, headers: &HeaderMap) -> bool {
        let Some(origin) = headers.get(header::ORIGIN).filter(|_| !self.0.is_empty()) else { return true };
        let host = origin.to_str().ok().and_then(|origin| origin.split_once("://")).map(|(_, host)| host);
        self.0.contains(origin)
            || host.is_some_and(|host| headers.get(header::HOST).is_some_and(|own| own == host))
    }
}
