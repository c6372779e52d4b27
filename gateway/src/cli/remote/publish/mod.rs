//! `seqgate publish`: checks a file from end to end, then streams it to the gateway in order.

mod reader;
mod sender;

use std::{
    fs::File,
    io::{self, IsTerminal, Read, Seek, Write},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, anyhow};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use seqgate_client::Publisher;

use self::sender::Sender;
use super::terminal::{note, printable};
use crate::cli::target;

#[derive(clap::Args)]
pub struct Args {
    /// JSON or JSON Lines, gzipped or not [default: standard input]
    file: Option<PathBuf>,
    #[command(flatten)]
    reading: reader::Options,
    /// How long to keep trying a request that gets no answer
    #[arg(long, env = "SEQGATE_RETRY_FOR", default_value = "30s", value_parser = humantime::parse_duration)]
    retry_for: Duration,
    #[command(flatten)]
    target: target::Args,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let target = args.target.resolve()?;
    target.check().await?;
    let (source, total) = open(args.file, &args.reading).await?;
    let bar = match total {
        Some(total) => {
            progress(Some(total), "publishing {wide_bar} {human_pos}/{human_len} events, {eta} left")?
        }
        None => progress(None, "publishing {spinner} {human_pos} events")?,
    };
    let publisher =
        Publisher::new(target.url.as_str(), target.api_key)?.retry_for(args.retry_for).on_retry({
            let bar = bar.clone();
            move |error, wait| {
                bar.suspend(|| note(&format!("{error}; trying again in {:.1}s", wait.as_secs_f64())))
            }
        });

    let mut sender = Sender::new(publisher, bar.clone());
    let result = tokio::select! {
        result = sender.send_all(reader::stream(source, args.reading)) => result,
        Ok(()) = tokio::signal::ctrl_c() => Err(anyhow!("interrupted")),
    };
    bar.finish_and_clear();
    let tally = sender.tally;
    if let Err(error) = result {
        return Err(anyhow!("{error}; {}", tally.how_far()));
    }
    if tally.unnamed_duplicates {
        note("events with no id were known from an earlier run; give --id-salt to publish them again as new");
    }
    let _ = writeln!(io::stdout(), "{}", printable(&tally.summary()));
    Ok(())
}

/// A file can be read twice, so it is checked first and its events counted. A pipe cannot.
async fn open(
    path: Option<PathBuf>,
    options: &reader::Options,
) -> anyhow::Result<(Box<dyn Read + Send>, Option<u64>)> {
    let Some(path) = path.filter(|path| path.as_os_str() != "-") else {
        if io::stdin().is_terminal() {
            note("type events as JSON, and end with Ctrl-D");
        }
        return Ok((Box::new(io::stdin()), None));
    };
    let mut file = File::open(&path).with_context(|| format!("cannot open {}", path.display()))?;
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        return Ok((Box::new(file), None));
    }
    let bar = progress(Some(metadata.len()), "checking {wide_bar} {bytes}/{total_bytes}")?;
    let options = options.clone();
    tokio::task::spawn_blocking(move || {
        let total = reader::count(bar.wrap_read(&file), &options)
            .map_err(|fault| anyhow!("{}: {fault}; nothing was published", path.display()))?;
        file.rewind()?;
        // What another program appends from now on has not been checked.
        Ok((Box::new(file.take(bar.position())) as _, Some(total)))
    })
    .await?
}

/// It is drawn only if stderr is a terminal.
fn progress(length: Option<u64>, template: &str) -> anyhow::Result<ProgressBar> {
    let bar = length.map_or_else(ProgressBar::new_spinner, ProgressBar::new);
    Ok(bar.with_style(ProgressStyle::with_template(template)?).with_finish(ProgressFinish::AndClear))
}
