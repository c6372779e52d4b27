//! Checks seqgate's promises from outside. It shares no code with the gateway or the SDKs.

mod bench;
mod servers;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Measure seqgate and other gateways side by side
    Bench(bench::Args),
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let _ = rustls::crypto::ring::default_provider().install_default();
    servers::raise_open_file_limit();
    match Cli::parse().command {
        Command::Bench(args) => bench::run(args).await,
    }
}
