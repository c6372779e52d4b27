//! The one table from each module's errors to wire codes, for HTTP and for `$error` alike.

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use seqgate_protocol::ErrorCode::{self, *};
use serde::Serialize;
use serde_json::json;

use crate::{
    admin::letters::RetryError, auth::AuthError, delivery::DeliveryError, ingest::IngestError,
    input::InputError, store::StoreError, telemetry::metrics,
};

/// Each code with its name, its status, and whether the same request may succeed later.
const CODES: [(ErrorCode, &str, u16, bool); 12] = [
    (Unavailable, "unavailable", 503, true),
    (Unauthorized, "unauthorized", 401, false),
    (TokenExpired, "token_expired", 401, true),
    (Forbidden, "forbidden", 403, false),
    (InvalidRequest, "invalid_request", 400, false),
    (NotFound, "not_found", 404, false),
    (IdConflict, "id_conflict", 409, false),
    (ProducerFenced, "producer_fenced", 409, false),
    (OutOfOrderSequence, "out_of_order_sequence", 409, false),
    (UnknownProducer, "unknown_producer", 404, false),
    (TooLarge, "too_large", 413, false),
    (RateLimited, "rate_limited", 429, true),
];

pub fn error_codes() -> impl Iterator<Item = &'static str> {
    CODES.iter().map(|(_, name, ..)| *name)
}

/// An RFC 9457 problem document.
#[derive(Debug, Clone, Serialize, utoipa::ToSchema)]
pub struct Problem {
    r#type: &'static str,
    title: &'static str,
    pub status: u16,
    /// Names the cause, and the field or line.
    pub detail: String,
    pub code: &'static str,
    /// Whether the same request may succeed later, or with a new token.
    pub retryable: bool,
    /// For the log alone.
    #[serde(skip)]
    pub cause: Option<StoreError>,
}

impl Problem {
    pub fn new(code: ErrorCode, detail: impl ToString) -> Self {
        let (_, code, status, retryable) = *CODES.iter().find(|row| row.0 == code).unwrap_or(&CODES[0]);
        Self {
            r#type: "about:blank",
            title: "",
            status,
            detail: detail.to_string(),
            code,
            retryable,
            cause: None,
        }
    }

    pub fn invalid(detail: impl ToString) -> Self {
        Self::new(InvalidRequest, detail)
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status: status.as_u16(), ..self }
    }

    /// The `$error` frame. With a channel, it concerns that subscription alone.
    pub fn into_frame(self, channel: Option<&str>) -> String {
        metrics::count_error(self.code);
        let channel = channel.map_or_else(String::new, |channel| format!(r#","channel":{}"#, json!(channel)));
        let (code, message, retryable) = (self.code, json!(self.detail), self.retryable);
        format!(r#"{{"type":"$error","code":"{code}","message":{message},"retryable":{retryable}{channel}}}"#)
    }
}

impl IntoResponse for Problem {
    fn into_response(mut self) -> Response {
        metrics::count_error(self.code);
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::SERVICE_UNAVAILABLE);
        self.title = status.canonical_reason().unwrap_or_default();
        let mut response = (status, Json(&self)).into_response();
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        match self.status {
            401 => drop(headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
            429 | 503 => drop(headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"))),
            _ => {}
        }
        response.extensions_mut().insert(self);
        response
    }
}

impl From<AuthError> for Problem {
    fn from(error: AuthError) -> Self {
        let code = match error {
            AuthError::Unauthorized(_) => Unauthorized,
            AuthError::Expired => TokenExpired,
            AuthError::Forbidden(_) => Forbidden,
            AuthError::NoChannel => InvalidRequest,
            AuthError::KeysUnavailable => Unavailable,
            AuthError::TooFast(_) | AuthError::TooMuch(_) => RateLimited,
        };
        Self::new(code, error)
    }
}

impl From<InputError> for Problem {
    fn from(error: InputError) -> Self {
        let code = match error {
            InputError::Invalid(_) => InvalidRequest,
            InputError::TooLarge(_) => TooLarge,
        };
        Self::new(code, error)
    }
}

impl From<IngestError> for Problem {
    fn from(error: IngestError) -> Self {
        let code = match error {
            IngestError::IdConflict(..) => IdConflict,
            IngestError::Fenced(_) => ProducerFenced,
            IngestError::OutOfOrder(_) => OutOfOrderSequence,
            IngestError::UnknownProducer => UnknownProducer,
            IngestError::Overloaded => RateLimited,
            IngestError::Store(error) => return error.into(),
        };
        Self::new(code, error)
    }
}

impl From<DeliveryError> for Problem {
    fn from(error: DeliveryError) -> Self {
        let code = match error {
            DeliveryError::NodeFull(_) | DeliveryError::Stopping => Unavailable,
            DeliveryError::UserFull(_) => RateLimited,
            DeliveryError::TooManySubscriptions(_) => TooLarge,
        };
        Self::new(code, error)
    }
}

/// The cause may name hosts and roles, so a caller is not shown it.
impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        let detail = "the database is unavailable or full; try again, with the same `id` for a publish";
        Self { cause: Some(error), ..Self::new(Unavailable, detail) }
    }
}

impl From<RetryError> for Problem {
    fn from(error: RetryError) -> Self {
        match error {
            RetryError::Input(error) => error.into(),
            RetryError::Ingest(error) => error.into(),
            RetryError::Webhook(error) => Self::new(Unavailable, error),
        }
    }
}
