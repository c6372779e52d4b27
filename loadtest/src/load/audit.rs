//! Reads every channel back over REST, as one more witness, and asks for the verdict.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use futures_util::{StreamExt, stream};
use reqwest::Method;
use serde::Deserialize;

use super::Run;
use super::event::Frame;
use super::target::refusal;
use crate::oracle::{ChannelNo, Verdict};

const PAUSE: Duration = Duration::from_millis(50);

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Page<'a> {
    head: u64,
    #[serde(borrow)]
    notifications: Vec<Frame<'a>>,
    next_since: u64,
    has_more: bool,
    gap: Option<Gap>,
    #[serde(default)]
    reset: bool,
}

#[derive(Deserialize)]
struct Gap {
    to: u64,
}

pub async fn judge(run: &Run, may_expire: bool) -> Result<Verdict> {
    read_channels(run, true, may_expire).await?;
    // An event with an unknown outcome may still be landing, so all witnesses get time to draw level.
    let started = Instant::now();
    loop {
        {
            let oracle = run.oracle();
            if oracle.is_level() || started.elapsed() > run.patience {
                return Ok(oracle.verdict());
            }
        }
        tokio::time::sleep(PAUSE).await;
        read_channels(run, false, may_expire).await?;
    }
}

async fn read_channels(run: &Run, all: bool, may_expire: bool) -> Result<()> {
    let channels = run.oracle().to_audit(all);
    run.phase("auditing", channels.len() as u64);
    let reads = channels.into_iter().map(|(channel, since)| read_channel(run, channel, since, may_expire));
    let mut reads = stream::iter(reads).buffer_unordered(8).enumerate();
    while let Some((done, read)) = reads.next().await {
        read.context("cannot read the log back")?;
        run.progress(done as u64);
    }
    Ok(())
}

async fn read_channel(run: &Run, channel: ChannelNo, mut since: u64, may_expire: bool) -> Result<()> {
    let name = run.oracle().channel_name(channel).to_owned();
    loop {
        let body =
            fetch(run, channel, &format!("/notifications?channel={name}&since={since}&limit=1000")).await?;
        let page: Page = serde_json::from_str(&body)?;
        let mut oracle = run.oracle();
        if page.reset || (page.gap.is_some() && !may_expire) {
            oracle.unexpected(format!("REST answered with a gap or a reset after seq {since} of {name}"));
        }
        if let Some(gap) = page.gap {
            oracle.expired(channel, gap.to);
        }
        for event in &page.notifications {
            oracle.listed(channel, run.events.sighting(event));
        }
        if !page.has_more || page.next_since <= since {
            oracle.listing_ended(channel, page.head);
            return Ok(());
        }
        since = page.next_since;
    }
}

async fn fetch(run: &Run, mut node: usize, path: &str) -> Result<String> {
    let started = Instant::now();
    loop {
        let failure = match run.target.request(Method::GET, node, path).send().await {
            Ok(response) if response.status().is_success() => return Ok(response.text().await?),
            Ok(response) => refusal(response).await,
            Err(error) => format!("{:#}", anyhow::Error::from(error)),
        };
        if started.elapsed() > run.patience {
            bail!(failure);
        }
        node += 1;
        tokio::time::sleep(PAUSE).await;
    }
}
