//! What the gateway tells its operator: logs, traces and metrics.

pub mod metrics;
mod outage;
mod traces;

use std::io::IsTerminal;

pub use outage::Outage;
pub use traces::{Traces, request_span};
use tracing::Level;
use tracing_subscriber::{Layer, filter::Targets, fmt, prelude::*};

use crate::settings::{LogFormat, TelemetrySettings, given};

/// Starts logging to standard error, and tracing if a collector is set.
pub fn start(settings: &TelemetrySettings) -> anyhow::Result<Option<Traces>> {
    let lines = fmt::layer().with_writer(std::io::stderr).with_target(false);
    let lines = match settings.log_format {
        LogFormat::Text => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
    };
    // Below their errors, libraries log frames and parameters, which hold tokens and payloads.
    let ours = |level| Targets::new().with_target("seqgate", level).with_default(Level::ERROR);
    let traces = given(&settings.otlp_endpoint).map(Traces::start).transpose()?;
    tracing_subscriber::registry()
        .with(lines.with_filter(ours(settings.log_level)))
        .with(traces.as_ref().map(|traces| traces.layer().with_filter(ours(Level::INFO))))
        .try_init()?;
    Ok(traces)
}
