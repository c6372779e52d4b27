//! The refusals that HTTP and the socket share.

use serde::{Deserialize, Serialize};

/// The machine-readable cause of a refusal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorCode {
    Unauthorized,
    TokenExpired,
    Forbidden,
    InvalidRequest,
    NotFound,
    IdConflict,
    ProducerFenced,
    OutOfOrderSequence,
    UnknownProducer,
    TooLarge,
    RateLimited,
    Unavailable,
    /// A code that this version does not know.
    #[serde(other)]
    Unknown,
}

/// An HTTP error, as an RFC 9457 problem document.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    pub status: u16,
    pub code: ErrorCode,
    pub detail: String,
    pub retryable: bool,
}
