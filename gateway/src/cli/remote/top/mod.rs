//! `seqgate top`: polls `/admin/stats` and reads the keyboard. What to show is decided in `model` and `view`.

mod figures;
mod model;
mod stats;
mod view;

use std::{
    io::{self, IsTerminal},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use ratatui::{DefaultTerminal, crossterm::event};
use tokio::sync::mpsc;

use self::{model::Model, stats::Stats};
use crate::cli::target::{self, Target};

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: target::Args,
}

enum Input {
    Stats(Box<Stats>, String),
    Failure(String),
    Terminal(event::Event),
    Stop,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    ensure!(
        io::stdout().is_terminal(),
        "top needs a terminal; GET /admin/stats has the same figures as JSON"
    );
    let target = args.target.resolve()?;
    let model = Model::new(fetch(&target).await?, target.origin(), Instant::now());

    let mut terminal = ratatui::try_init().context("cannot use the terminal")?;
    let (sender, inputs) = mpsc::channel(16);
    tokio::spawn(poll(args.target, target, sender.clone()));
    #[cfg(unix)]
    tokio::spawn(stop_on_sigterm(sender.clone()));
    thread::spawn(
        move || {
            while sender.blocking_send(event::read().map_or(Input::Stop, Input::Terminal)).is_ok() {}
        },
    );
    let result = show(&mut terminal, model, inputs).await;
    ratatui::restore();
    result.context("cannot draw")
}

async fn show(
    terminal: &mut DefaultTerminal,
    mut model: Model,
    mut inputs: mpsc::Receiver<Input>,
) -> io::Result<()> {
    loop {
        terminal.draw(|frame| view::draw(frame, &mut model))?;
        match inputs.recv().await {
            Some(Input::Stats(stats, origin)) => model.record(*stats, origin, Instant::now()),
            Some(Input::Failure(reason)) => model.fail(reason, Instant::now()),
            Some(Input::Terminal(event)) => {
                if event.as_key_press_event().is_some_and(|key| model.press(key).is_break()) {
                    return Ok(());
                }
            }
            Some(Input::Stop) | None => return Ok(()),
        }
    }
}

async fn fetch(target: &Target) -> anyhow::Result<Stats> {
    let answer = target.get("admin/stats").await?.json().await;
    answer.map_err(reqwest::Error::without_url).context("cannot read the gateway's stats")
}

async fn poll(args: target::Args, mut target: Target, inputs: mpsc::Sender<Input>) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let input = match fetch(&target).await {
            Ok(stats) => Input::Stats(Box::new(stats), target.origin()),
            Err(error) => {
                // A gateway that restarts may write another address or key to its data directory.
                target = args.resolve().unwrap_or(target);
                Input::Failure(format!("{error:#}"))
            }
        };
        if inputs.send(input).await.is_err() {
            return;
        }
    }
}

/// Dying of the signal would leave the terminal in raw mode.
#[cfg(unix)]
async fn stop_on_sigterm(inputs: mpsc::Sender<Input>) {
    use tokio::signal::unix::{SignalKind, signal};
    if let Ok(mut signals) = signal(SignalKind::terminate()) {
        signals.recv().await;
        let _ = inputs.send(Input::Stop).await;
    }
}
