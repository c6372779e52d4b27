//! The commands that talk to a running gateway.

mod publish;
mod tail;
mod terminal;
mod top;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Publish the events in a JSON or JSON Lines file. Running it again stores nothing twice
    Publish(publish::Args),
    /// Print a channel's events as JSON Lines, and follow it
    Tail(tail::Args),
    /// Watch a gateway's throughput, backlogs and alerts
    Top(top::Args),
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Publish(args) => publish::run(args).await,
        Command::Tail(args) => tail::run(args).await,
        Command::Top(args) => top::run(args).await,
    }
}
