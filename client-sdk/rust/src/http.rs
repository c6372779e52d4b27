//! Requests to one gateway. The WebSocket is opened here too, so that both share TLS and proxy settings.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, SystemTime},
};

use reqwest::{
    Method, RequestBuilder, Response, StatusCode, Upgraded, Url,
    header::{CONNECTION, RETRY_AFTER, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE},
};
use rustls_platform_verifier::BuilderVerifierExt;
use seqgate_protocol::{ErrorCode, Problem};
use serde::de::DeserializeOwned;
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        handshake::client::generate_key,
        protocol::{Role, WebSocketConfig},
    },
};

use crate::Error;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than a long poll.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(35);

pub(crate) type WebSocket = WebSocketStream<Upgraded>;

#[derive(Debug, Clone)]
pub(crate) struct Http {
    base: Url,
    client: reqwest::Client,
}

impl Http {
    pub fn new(url: &str) -> Result<Self, Error> {
        let base = base_url(url)?;
        let tls = tls(&base).map_err(|error| Error::Invalid(format!("cannot set up TLS: {error}")))?;
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .http1_only()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .read_timeout(SILENCE_TIMEOUT);
        if is_loopback(&base) {
            builder = builder.no_proxy();
        }
        let client = builder.build().map_err(|error| Error::connection("cannot set up HTTP", &error))?;
        Ok(Self { base, client })
    }

    pub fn request(&self, method: Method, path: &[&str], query: &[(&str, String)]) -> RequestBuilder {
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        self.client.request(method, url)
    }

    /// Sends a request and reads the JSON of its answer. An empty answer reads as `null`.
    pub async fn send<T: DeserializeOwned>(&self, request: RequestBuilder, token: &str) -> Result<T, Error> {
        let response = request.bearer_auth(token).send().await.map_err(|error| self.unreachable(&error))?;
        if !response.status().is_success() {
            return Err(refusal(response).await);
        }
        let body = response.bytes().await.map_err(|error| self.unreachable(&error))?;
        serde_json::from_slice(if body.is_empty() { b"null" } else { &body })
            .map_err(|error| Error::connection("the answer is not a seqgate gateway's", &error))
    }

    pub async fn open_socket(&self) -> Result<WebSocket, Error> {
        let request = self
            .request(Method::GET, &["ws"], &[])
            .header(CONNECTION, "Upgrade")
            .header(UPGRADE, "websocket")
            .header(SEC_WEBSOCKET_VERSION, "13")
            .header(SEC_WEBSOCKET_KEY, generate_key());
        let response = request.send().await.map_err(|error| self.unreachable(&error))?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            return Err(Error::Connection(format!("the WebSocket was refused: {}", refusal(response).await)));
        }
        let stream = response.upgrade().await.map_err(|error| self.unreachable(&error))?;
        // The gateway's `--max-payload` bounds a message, and may be above tungstenite's defaults.
        let config = WebSocketConfig::default()
            .read_buffer_size(16 * 1024)
            .max_frame_size(None)
            .max_message_size(None);
        Ok(WebSocketStream::from_raw_socket(stream, Role::Client, Some(config)).await)
    }

    fn unreachable(&self, error: &reqwest::Error) -> Error {
        if error.is_builder() {
            return Error::Invalid("the token or key holds characters that a header cannot carry".into());
        }
        Error::connection(&format!("cannot reach {}", self.base.origin().ascii_serialization()), error)
    }
}

fn base_url(text: &str) -> Result<Url, Error> {
    let invalid =
        || Error::Invalid("the gateway's URL must look like http://host:port or https://host".into());
    let mut url = Url::parse(text.trim()).map_err(|_| invalid())?;
    let scheme = match url.scheme() {
        "http" | "ws" => "http",
        "https" | "wss" => "https",
        _ => return Err(invalid()),
    };
    url.set_scheme(scheme).map_err(|()| invalid())?;
    Ok(url)
}

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

/// Names its own crypto provider, so that the app need not install one for the process.
fn tls(url: &Url) -> Result<rustls::ClientConfig, rustls::Error> {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with only a C compiler")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder =
        rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let builder = match url.scheme() {
        "https" => builder.with_platform_verifier()?,
        // Plain HTTP must work on a machine that has no CA certificates.
        _ => builder.with_root_certificates(rustls::RootCertStore::empty()),
    };
    Ok(builder.with_no_client_auth())
}

async fn refusal(response: Response) -> Error {
    let status = response.status();
    let retry_after = response.headers().get(RETRY_AFTER).and_then(|value| wait_for(value.to_str().ok()?));
    match response.json::<Problem>().await {
        Ok(Problem { code, detail, retryable, .. }) => {
            Error::Refused { code, message: detail, retryable, retry_after }
        }
        // Not the gateway's words, so a proxy's.
        Err(_) => Error::Refused {
            code: if status == StatusCode::PAYLOAD_TOO_LARGE {
                ErrorCode::TooLarge
            } else {
                ErrorCode::Unknown
            },
            message: format!("HTTP {status}"),
            retryable: status.is_server_error() || matches!(status.as_u16(), 408 | 429),
            retry_after,
        },
    }
}

fn wait_for(retry_after: &str) -> Option<Duration> {
    match retry_after.trim().parse::<u32>() {
        Ok(seconds) => Some(Duration::from_secs(seconds.into())),
        Err(_) => httpdate::parse_http_date(retry_after).ok()?.duration_since(SystemTime::now()).ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_prefix_is_kept_and_names_are_escaped() {
        for base in ["ws://gateway.test/push", "http://gateway.test/push/\n"] {
            let query = [("channel", "a&b #".to_owned())];
            let request = Http::new(base).unwrap().request(Method::GET, &["producers", "a/b?"], &query);
            let url = request.build().unwrap().url().to_string();
            assert_eq!(url, "http://gateway.test/push/producers/a%2Fb%3F?channel=a%26b+%23");
        }
    }

    #[test]
    fn an_address_without_a_scheme_is_refused_with_an_example() {
        for url in ["localhost:8080", "127.0.0.1:8080", ""] {
            assert!(Http::new(url).unwrap_err().to_string().contains("http://host:port"));
        }
    }

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        assert_eq!(wait_for("3"), Some(Duration::from_secs(3)));
        let date = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(3600));
        assert!((3000..=3600).contains(&wait_for(&date).unwrap().as_secs()));
        assert_eq!(wait_for("soon"), None);
    }
}
