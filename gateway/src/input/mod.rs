//! Turns what publishers send into checked events. Every way in goes through here.

pub mod cloudevents;
mod draft;
mod fingerprint;
#[cfg(test)]
mod fuzz;
mod items;
mod lookalikes;
mod request;
mod text;

pub use draft::{Draft, Rules, random_id, text_of};
pub use items::{Item, Items};
pub use request::{Batch, ProducerClaim, read_batch};
pub use text::{Text, read_all};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum InputError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    TooLarge(String),
}

impl InputError {
    pub fn invalid(cause: impl ToString) -> Self {
        Self::Invalid(cause.to_string())
    }

    pub fn too_large(what: &str, limit: usize, flag: &str) -> Self {
        Self::TooLarge(format!("{what} is larger than {limit} bytes, the limit set by {flag}"))
    }

    /// Says where in the input the fault is.
    pub fn at(self, place: impl std::fmt::Display) -> Self {
        match self {
            Self::Invalid(cause) => Self::Invalid(format!("{place}: {cause}")),
            Self::TooLarge(cause) => Self::TooLarge(format!("{place}: {cause}")),
        }
    }

    /// A JSON error in a text that starts on `first_line` of the input.
    pub fn json(error: &serde_json::Error, first_line: usize) -> Self {
        let message = error.to_string();
        let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        let cause = match cause.strip_prefix("EOF while parsing") {
            Some(what) => format!("the JSON ends in the middle of{what}"),
            None => cause.chars().take(300).collect(),
        };
        Self::Invalid(cause).at_line_of(error, first_line)
    }

    /// As [`Self::json`], with a better cause if `text` holds a usual mistake there.
    fn json_in(text: &str, error: &serde_json::Error, first_line: usize) -> Self {
        match lookalikes::cause_of(error, text) {
            Some(cause) => Self::invalid(cause).at_line_of(error, first_line),
            None => Self::json(error, first_line),
        }
    }

    fn at_line_of(self, error: &serde_json::Error, first_line: usize) -> Self {
        self.at(format_args!("line {}", first_line + error.line().saturating_sub(1)))
    }
}

/// A publisher's text, made short and harmless enough to quote in an error.
pub fn quoted(text: &str) -> String {
    let shown: String = text.chars().take(80).flat_map(char::escape_debug).collect();
    format!("`{shown}`")
}
