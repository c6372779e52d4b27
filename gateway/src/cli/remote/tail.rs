//! `seqgate tail`: events go to stdout, and everything else to stderr.

use std::io::{self, Write};

use anyhow::{Context, anyhow};
use futures_util::{StreamExt, TryStreamExt};
use seqgate_client::{Client, ErrorCode, Message, State, SubscribeOptions};

use super::terminal::{json_line, note};
use crate::cli::target;

#[derive(clap::Args)]
pub struct Args {
    /// The channel, such as user:42
    channel: String,
    /// Start after this seq; 0 prints all that is retained [default: new events only]
    #[arg(long, env = "SEQGATE_SINCE", value_name = "SEQ", value_parser = clap::value_parser!(u64).range(..1 << 53))]
    since: Option<u64>,
    #[command(flatten)]
    target: target::Args,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let target = args.target.resolve()?;
    target.check().await?;
    let client = Client::builder(target.url.as_str(), target.api_key.as_str()).connect()?;
    tokio::spawn(client.states().fold(false, |was_down, state| async move { announce(state, was_down) }));

    // An operator who is watching must not count as the user having been notified.
    let mut options = SubscribeOptions::new().channel(&args.channel).observer(true);
    if let Some(since) = args.since {
        options = options.last_seq(since);
    }
    let mut subscription = client.subscribe(options).await.map_err(explain)?;
    while let Some(delivery) = subscription.try_next().await.map_err(explain)? {
        match show(delivery.message(), &args.channel) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            shown => shown.context("cannot write the output")?,
        }
        delivery.ack().await?;
    }
    client.close().await;
    Ok(())
}

fn show(message: &Message, channel: &str) -> io::Result<()> {
    match message {
        Message::Event(event) => writeln!(io::stdout(), "{}", json_line(&serde_json::to_string(event)?))?,
        Message::Started { since, .. } => note(&format!("following {channel} after seq {since}")),
        Message::Gap { from, to, .. } => note(&format!("gap: events {from} to {to} are no longer retained")),
        Message::Reset => {
            note("reset: that position is not in the log; starting again from the oldest event")
        }
        _ => {}
    }
    Ok(())
}

/// Returns whether the usual connection is down.
fn announce(state: State, was_down: bool) -> bool {
    match state {
        State::Reconnecting => note("not connected; trying again"),
        State::Polling => note("connected by long polling"),
        State::Connected if was_down => note("connected"),
        _ => {}
    }
    matches!(state, State::Reconnecting | State::Polling)
}

fn explain(error: seqgate_client::Error) -> anyhow::Error {
    match error.code() {
        Some(ErrorCode::Unauthorized) => anyhow!("{error}; check --api-key"),
        _ => error.into(),
    }
}
