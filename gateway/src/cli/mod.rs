//! The command line.

mod migrate;
mod remote;
mod serve;
mod target;
mod token;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::settings::Settings;

/// A notification gateway: what the app committed, the user sees, once and in order.
///
/// With no command, it serves.
#[derive(Parser)]
#[command(name = "seqgate", version, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Serve(Box<Settings>),
    /// Print a token for a user
    Token(token::Args),
    #[command(flatten)]
    Remote(remote::Command),
    /// Create or upgrade the schema, or install the outbox in an app's database
    Migrate(migrate::Args),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

pub fn main() -> ExitCode {
    let parsed =
        Cli::command().try_get_matches().and_then(|matches| Ok((Cli::from_arg_matches(&matches)?, matches)));
    let (cli, matches) = match parsed {
        Ok(parsed) => parsed,
        Err(fault) if fault.use_stderr() => {
            let text = fault.to_string();
            let cause = text.split("\nUsage:").next().and_then(|cause| cause.split("\nFor more").next());
            return fail(
                &format!(
                    "{}; see `seqgate --help`",
                    cause.unwrap_or_default().trim().trim_start_matches("error: ")
                ),
                2,
            );
        }
        Err(help) => help.exit(),
    };
    let command = cli.command.unwrap_or_else(|| Command::Serve(Box::new(cli.settings)));
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with only a C compiler")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let outcome = tokio::runtime::Runtime::new().map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(run(command, matches.subcommand_matches("serve").unwrap_or(&matches)));
        runtime.shutdown_background();
        outcome
    });
    outcome.map_or_else(|cause| fail(&format!("{cause:#}"), 1), |()| ExitCode::SUCCESS)
}

async fn run(command: Command, flags: &clap::ArgMatches) -> anyhow::Result<()> {
    match command {
        Command::Serve(settings) => {
            serve::run(*settings, serve::shown_settings(&Cli::command(), flags)).await
        }
        Command::Token(args) => token::run(&args).await,
        Command::Remote(command) => remote::run(command).await,
        Command::Migrate(args) => migrate::run(&args).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "seqgate", &mut script);
            print(String::from_utf8_lossy(&script).trim_end());
            Ok(())
        }
    }
}

/// Unlike `println!`, it does not panic when the reader of a pipe has gone.
fn print(text: &str) {
    let _ = std::io::Write::write_all(&mut std::io::stdout(), format!("{text}\n").as_bytes());
}

/// One line, with nothing in it that a terminal would act on.
fn fail(cause: &str, status: u8) -> ExitCode {
    let words: Vec<&str> = cause
        .split(|letter: char| letter.is_control() || letter == ' ')
        .filter(|word| !word.is_empty())
        .collect();
    eprintln!("error: {}", words.join(" "));
    ExitCode::from(status)
}
