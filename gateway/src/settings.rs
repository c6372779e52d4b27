//! The flags of `serve`. Every other module reads its settings from here.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    path::PathBuf,
    time::Duration,
};

use bytesize::ByteSize;
use clap::{Args, ValueEnum, builder::RangedU64ValueParser};

pub const DEFAULT_DATA_DIR: &str = "./seqgate-data";

/// It has no `Debug`, which keeps its secrets out of logs.
#[derive(Args, Clone)]
pub struct Settings {
    /// Address and port to serve on
    #[arg(long, env = "SEQGATE_LISTEN", default_value = "127.0.0.1:8080", value_parser = address)]
    pub listen: SocketAddr,
    /// Folder for the embedded database and generated secrets
    #[arg(long, env = "SEQGATE_DATA_DIR", default_value = DEFAULT_DATA_DIR)]
    pub data_dir: PathBuf,
    /// postgres://… to keep the log in Postgres instead of the embedded database
    #[arg(long, env = "SEQGATE_DATABASE_URL", hide_env_values = true)]
    pub database_url: Option<String>,
    /// redis://, rediss://, redis+cluster:// or redis+sentinel://…, for buffers, streams and fast fan-out
    #[arg(long, env = "SEQGATE_REDIS_URL", hide_env_values = true)]
    pub redis_url: Option<String>,
    /// An app database whose outbox to relay (repeatable)
    #[arg(long, env = "SEQGATE_OUTBOX_URL", hide_env_values = true)]
    pub outbox_url: Vec<String>,
    /// Relay no outbox on this node
    #[arg(long, env = "SEQGATE_NO_RELAY", value_parser = clap::builder::BoolishValueParser::new())]
    pub no_relay: bool,
    /// A Redis stream to consume (repeatable) [default: seqgate:outbox, with Redis]
    #[arg(long, env = "SEQGATE_STREAM", value_delimiter = ',')]
    pub stream: Vec<String>,
    /// A browser origin that may connect (repeatable) [default: any]
    #[arg(long, env = "SEQGATE_ALLOW_ORIGIN", value_delimiter = ',')]
    pub allow_origin: Vec<String>,
    /// This node's name in the admin API [default: random]
    #[arg(long, env = "SEQGATE_NODE_NAME")]
    pub node_name: Option<String>,
    /// How long events are kept
    #[arg(long, env = "SEQGATE_RETENTION", default_value = "30d", value_parser = lifetime)]
    pub retention: Duration,
    /// How long ids are remembered, if longer than --retention
    #[arg(long, env = "SEQGATE_DEDUPE_WINDOW", default_value = "24h", value_parser = lifetime)]
    pub dedupe_window: Duration,
    /// How long a client's position and unacked events are kept
    #[arg(long, env = "SEQGATE_BUFFER_TTL", default_value = "24h", value_parser = lifetime)]
    pub buffer_ttl: Duration,
    /// Where to post events that nobody acked within their ackWithin
    #[arg(long, env = "SEQGATE_WEBHOOK_URL", hide_env_values = true)]
    pub webhook_url: Option<String>,
    /// The Standard Webhooks signing secret: whsec_ and base64
    #[arg(long, env = "SEQGATE_WEBHOOK_SECRET", hide_env_values = true)]
    pub webhook_secret: Option<String>,
    /// The pauses between attempts; after the last, the webhook becomes a dead letter
    #[arg(long, env = "SEQGATE_WEBHOOK_RETRIES", default_value = "1s,5s,30s,2m,10m,1h",
        value_delimiter = ',', value_parser = duration)]
    pub webhook_retries: Vec<Duration>,
    /// On SIGTERM, the time over which sockets are closed
    #[arg(long, env = "SEQGATE_DRAIN", default_value = "3s", value_parser = duration)]
    pub drain: Duration,
    /// Reads the page at / from this folder, for work on it
    #[arg(long, hide = true)]
    pub console_dir: Option<PathBuf>,
    #[command(flatten)]
    pub auth: AuthSettings,
    #[command(flatten)]
    pub limits: Limits,
    #[command(flatten)]
    pub telemetry: TelemetrySettings,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Credentials")]
pub struct AuthSettings {
    /// The backend's key; repeat it to rotate [default: generated in --data-dir]
    #[arg(long, env = "SEQGATE_API_KEY", hide_env_values = true, value_delimiter = ',')]
    pub api_key: Vec<String>,
    /// The secret of HS256 tokens [default: generated in --data-dir, unless a public key is given]
    #[arg(long, env = "SEQGATE_JWT_SECRET", hide_env_values = true)]
    pub jwt_secret: Option<String>,
    /// An RSA, EC or Ed25519 public key: a PEM file, or PEM text
    #[arg(long, env = "SEQGATE_JWT_PUBLIC_KEY", hide_env_values = true, allow_hyphen_values = true)]
    pub jwt_public_key: Option<String>,
    /// The identity provider's key set
    #[arg(long, env = "SEQGATE_JWKS_URL", hide_env_values = true)]
    pub jwks_url: Option<String>,
    /// The least time between fetches of the key set for an unknown `kid`
    #[arg(long, env = "SEQGATE_JWKS_COOLDOWN", default_value = "10s", value_parser = duration)]
    pub jwks_cooldown: Duration,
    /// Refuse tokens whose `aud` does not hold this
    #[arg(long, env = "SEQGATE_JWT_AUDIENCE")]
    pub jwt_audience: Option<String>,
    /// Refuse tokens whose `iss` is not this
    #[arg(long, env = "SEQGATE_JWT_ISSUER")]
    pub jwt_issuer: Option<String>,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Limits")]
pub struct Limits {
    /// Size of one payload
    #[arg(long, env = "SEQGATE_MAX_PAYLOAD", default_value = "256KiB", value_parser = size)]
    pub max_payload: usize,
    /// Nesting of one payload
    #[arg(long, env = "SEQGATE_MAX_DEPTH", default_value = "128",
        value_parser = RangedU64ValueParser::<usize>::new().range(1..=1000))]
    pub max_depth: usize,
    /// Size of one request body, before and after decompression
    #[arg(long, env = "SEQGATE_MAX_REQUEST", default_value = "8MiB", value_parser = size)]
    pub max_request: usize,
    /// Events in one request
    #[arg(long, env = "SEQGATE_MAX_BATCH", default_value = "1000", value_parser = count())]
    pub max_batch: usize,
    /// Size of all request bodies that are being read or committed
    #[arg(long, env = "SEQGATE_MAX_PENDING", default_value = "64MiB", value_parser = size)]
    pub max_pending: usize,
    /// Size of one frame from a client
    #[arg(long, env = "SEQGATE_MAX_FRAME", default_value = "64KiB", value_parser = size)]
    pub max_frame: usize,
    /// Frames a second from one client, past which it is read more slowly
    #[arg(long, env = "SEQGATE_MAX_FRAME_RATE", default_value = "1000", value_parser = count())]
    pub max_frame_rate: usize,
    /// Subscriptions on one connection
    #[arg(long, env = "SEQGATE_MAX_SUBSCRIPTIONS", default_value = "256", value_parser = count())]
    pub max_subscriptions: usize,
    /// Unacked events kept in Redis for one subscription
    #[arg(long, env = "SEQGATE_MAX_BUFFERED", default_value = "1000", value_parser = count())]
    pub max_buffered: usize,
    /// Sockets, SSE streams and waiting polls on this node
    #[arg(long, env = "SEQGATE_MAX_CONNECTIONS", default_value = "100000", value_parser = count())]
    pub max_connections: usize,
    /// The same, for one user
    #[arg(long, env = "SEQGATE_MAX_USER_CONNECTIONS", default_value = "100", value_parser = count())]
    pub max_user_connections: usize,
    /// Events a second that one user may publish through this node
    #[arg(long, env = "SEQGATE_USER_PUBLISH_RATE", default_value = "100", value_parser = count())]
    pub user_publish_rate: usize,
    /// Bytes a second in one user's HTTP requests and pages, past which the requests wait
    #[arg(long, env = "SEQGATE_USER_BANDWIDTH", default_value = "32MiB", value_parser = size)]
    pub user_bandwidth: usize,
    /// Dead letters kept; the oldest go first
    #[arg(long, env = "SEQGATE_MAX_DEAD_LETTERS", default_value = "10000", value_parser = count())]
    pub max_dead_letters: usize,
    /// Time between $ping frames
    #[arg(long, env = "SEQGATE_HEARTBEAT", default_value = "25s", value_parser = timeout)]
    pub heartbeat: Duration,
    /// Time with no sign of life after which a connection is closed
    #[arg(long, env = "SEQGATE_IDLE_TIMEOUT", default_value = "60s", value_parser = timeout)]
    pub idle_timeout: Duration,
    /// Time for a socket to say hello
    #[arg(long, env = "SEQGATE_HELLO_TIMEOUT", default_value = "10s", value_parser = timeout)]
    pub hello_timeout: Duration,
    /// Time for a request's headers to arrive
    #[arg(long, env = "SEQGATE_HEADER_TIMEOUT", default_value = "10s", value_parser = timeout)]
    pub header_timeout: Duration,
    /// Time for a request's body to arrive
    #[arg(long, env = "SEQGATE_BODY_TIMEOUT", default_value = "30s", value_parser = timeout)]
    pub body_timeout: Duration,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Monitoring")]
pub struct TelemetrySettings {
    /// The form of the log on standard error
    #[arg(long, env = "SEQGATE_LOG_FORMAT", default_value = "text")]
    pub log_format: LogFormat,
    /// error, warn, info, or debug for a line for each request
    #[arg(long, env = "SEQGATE_LOG_LEVEL", default_value = "info")]
    pub log_level: tracing::Level,
    /// An OTLP/HTTP collector for traces, such as http://localhost:4318
    #[arg(long, env = "SEQGATE_OTLP_ENDPOINT", hide_env_values = true)]
    pub otlp_endpoint: Option<String>,
    /// The age of the oldest outbox row that raises an alert
    #[arg(long, env = "SEQGATE_OUTBOX_ALERT_AGE", default_value = "5m", value_parser = duration)]
    pub outbox_alert_age: Duration,
}

#[derive(ValueEnum, Clone, Copy, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

/// A variable holds several URLs with commas between them, and a password may hold a comma too.
pub fn postgres_urls(values: &[String]) -> Vec<String> {
    let mut urls: Vec<String> = Vec::new();
    for value in values {
        for (place, part) in value.split(',').enumerate() {
            match urls.last_mut() {
                Some(url) if place > 0 && !part.trim_start().starts_with("postgres") => {
                    url.push(',');
                    url.push_str(part);
                }
                _ => urls.push(part.trim().to_owned()),
            }
        }
    }
    urls.retain(|url| !url.is_empty());
    urls
}

/// Compose files and charts set a variable to nothing to mean "not set".
pub fn given(value: &Option<String>) -> Option<&str> {
    value.as_deref().map(str::trim).filter(|text| !text.is_empty())
}

pub fn duration(text: &str) -> Result<Duration, String> {
    const CENTURY: Duration = Duration::from_secs(100 * 366 * 86_400);
    match humantime::parse_duration(text.trim()) {
        Ok(duration) if duration <= CENTURY => Ok(duration),
        _ => Err("write a duration such as 30s, 15m, 24h or 30d, up to 100 years".into()),
    }
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let address = text.trim().to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    address.ok_or("write an address and a port, such as 127.0.0.1:8080 or 0.0.0.0:8080")
}

fn at_least(text: &str, least: Duration) -> Result<Duration, String> {
    match duration(text)? {
        duration if duration >= least => Ok(duration),
        _ => Err(format!("it must be at least {}", humantime::format_duration(least))),
    }
}

fn lifetime(text: &str) -> Result<Duration, String> {
    at_least(text, Duration::from_secs(1))
}

fn timeout(text: &str) -> Result<Duration, String> {
    at_least(text, Duration::from_millis(10))
}

fn size(text: &str) -> Result<usize, String> {
    match text.trim().parse::<ByteSize>() {
        Ok(ByteSize(bytes @ 1..=0x4000_0000)) => Ok(bytes as usize),
        _ => Err("write a size such as 65536, 256KiB or 8MiB, up to 1GiB".into()),
    }
}

fn count() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=1_000_000_000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comma_in_a_password_does_not_split_a_url() {
        let urls = postgres_urls(&["postgres://a:x,y@h/one, postgresql://h/two".into()]);
        assert_eq!(urls, ["postgres://a:x,y@h/one", "postgresql://h/two"]);
    }
}
