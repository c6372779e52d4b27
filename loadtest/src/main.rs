//! Checks seqgate's promises from outside. It shares no code with the gateway or the SDKs.

mod bench;
mod chaos;
mod crowd;
mod load;
mod oracle;
mod report;
mod servers;
mod soak;
mod trend;
mod workloads;

use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::{Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};

use crate::report::OutputArgs;
use crate::workloads::{Backlog, Idle, Paced, Storm};

const EXIT_CODES: &str =
    "Exit codes: 0 passed, 1 a guarantee was broken, 2 the run could not be made, 3 a target was missed.";

#[derive(Parser)]
#[command(version, about, after_help = EXIT_CODES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Hold idle subscribed connections, then check that each still gets an event
    Idle(Reported<Idle>),
    /// Publish to a channel for each user
    Users(Reported<Paced>),
    /// Publish to one channel that every client reads
    Broadcast(Reported<Paced>),
    /// Let all clients fall behind, then return at once
    Storm(Reported<Storm>),
    /// Commit a backlog to the outbox, and time its delivery
    Backlog(Reported<Backlog>),
    /// Break private servers in many ways under load
    Chaos(Reported<chaos::Args>),
    /// Keep up a steady load with client churn, and see whether sizes level off
    Soak(Reported<soak::Args>),
    /// Measure seqgate and other gateways side by side
    Bench(bench::Args),
}

#[derive(clap::Args)]
struct Reported<A: clap::Args> {
    #[command(flatten)]
    args: A,
    #[command(flatten)]
    output: OutputArgs,
}

impl Command {
    async fn run(self) -> Result<ExitCode> {
        match self {
            Self::Idle(it) => it.output.show(workloads::idle(it.args)).await,
            Self::Users(it) => it.output.show(workloads::paced(it.args, false)).await,
            Self::Broadcast(it) => it.output.show(workloads::paced(it.args, true)).await,
            Self::Storm(it) => it.output.show(workloads::storm(it.args)).await,
            Self::Backlog(it) => it.output.show(workloads::backlog(it.args)).await,
            Self::Chaos(it) => it.output.show(chaos::run(it.args)).await,
            Self::Soak(it) => it.output.show(soak::run(it.args)).await,
            Self::Bench(args) => bench::run(args).await.map(|()| ExitCode::SUCCESS),
        }
    }
}

/// A signal drops the run, which ends its servers and removes their data.
async fn interruptible(command: Command) -> Result<ExitCode> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        code = command.run() => code,
        _ = interrupt.recv() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    #[allow(deprecated, reason = "ring is the one provider that the workspace builds")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    servers::raise_open_file_limit();
    interruptible(Cli::parse().command).await.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(2)
    })
}

#[test]
fn the_flags_are_consistent() {
    <Cli as clap::CommandFactory>::command().debug_assert();
}
