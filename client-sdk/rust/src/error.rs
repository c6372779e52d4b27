//! What can go wrong, in the terms that a caller acts on.

use std::{io, sync::Arc, time::Duration};

use seqgate_protocol::{ErrorCode, InvalidName};

/// A failure of the client or the publisher. It never holds a token or a key.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument cannot be used. Nothing was sent.
    #[error("{0}")]
    Invalid(String),
    /// The gateway, or a proxy before it, said no.
    #[error("{message}")]
    #[non_exhaustive]
    Refused {
        /// The machine-readable cause.
        code: ErrorCode,
        /// The cause in words.
        message: String,
        /// Whether the same request may succeed later.
        retryable: bool,
        /// How long the gateway asked its caller to wait.
        retry_after: Option<Duration>,
    },
    /// No usable answer came. A write may or may not have been committed.
    #[error("{0}")]
    Connection(String),
    /// The app's token provider failed.
    #[error("cannot get a token: {0}")]
    Token(String),
    /// A position could not be loaded or saved.
    #[error("cannot use the saved position: {0}")]
    Store(Arc<io::Error>),
    /// The token provider returned another user's token. A client serves one user.
    #[error("the token now names another user; make a new client for that user")]
    UserChanged,
    /// The outcome of a producer's last batch is unknown, so it takes no more.
    #[error("the last batch may have been committed; open the producer again to get its checkpoint")]
    InDoubt,
    /// The client's task panicked, as it does when the token provider or `on_error` panics.
    #[error("the client has ended, because its task panicked")]
    Panicked,
    /// The client has been closed.
    #[error("the client is closed")]
    Closed,
}

impl Error {
    /// The gateway's code, if this is a refusal.
    pub fn code(&self) -> Option<ErrorCode> {
        match self {
            Self::Refused { code, .. } => Some(*code),
            _ => None,
        }
    }

    /// Whether the same call may succeed later.
    pub fn is_retryable(&self) -> bool {
        matches!(self, Self::Refused { retryable: true, .. } | Self::Connection(_) | Self::Token(_))
    }

    pub(crate) fn retry_after(&self) -> Duration {
        match self {
            Self::Refused { retry_after: Some(wait), .. } => *wait,
            _ => Duration::ZERO,
        }
    }

    /// Names the innermost cause: the layers above it only say that a request failed.
    pub(crate) fn connection(what: &str, error: &(dyn std::error::Error + 'static)) -> Self {
        let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
        Self::Connection(format!("{what}: {cause}"))
    }
}

impl From<InvalidName> for Error {
    fn from(error: InvalidName) -> Self {
        Self::Invalid(error.to_string())
    }
}
