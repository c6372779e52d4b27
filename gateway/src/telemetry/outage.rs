//! Logs a failure that repeats once when it starts and once when it ends.

use std::fmt::Display;

pub struct Outage {
    what: String,
    failing: bool,
}

impl Outage {
    pub fn of(what: impl Into<String>) -> Self {
        Self { what: what.into(), failing: false }
    }

    pub fn watch<T, E: Display>(&mut self, outcome: Result<T, E>) -> Result<T, E> {
        match &outcome {
            Err(cause) if !self.failing => {
                tracing::warn!(
                    cause = cause.to_string(),
                    "{} is failing, and will be tried again",
                    self.what
                );
            }
            Ok(_) if self.failing => tracing::info!("{} works again", self.what),
            _ => {}
        }
        self.failing = outcome.is_err();
        outcome
    }
}
