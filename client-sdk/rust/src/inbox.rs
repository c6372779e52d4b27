//! Read and unread: what a person has seen, which is not the same as what a client has acked.

use std::{fmt, sync::Arc};

use futures_util::{Stream, StreamExt};
use reqwest::Method;
use seqgate_protocol::{Channel, Event};
use serde::{Deserialize, Deserializer, de};
use serde_json::{Value, json, value::RawValue};
use tokio::sync::{
    broadcast::{self, error::RecvError},
    watch,
};

use crate::{
    Error, State,
    session::{Shared, Status},
};

/// One user's read state in one channel. Each call is one request, and may be repeated safely.
#[derive(Clone)]
pub struct Inbox {
    shared: Arc<Shared>,
    channel: Option<String>,
}

/// Which page of an inbox to fetch.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct InboxQuery {
    before: Option<u64>,
    limit: Option<u32>,
    unread_only: bool,
}

impl InboxQuery {
    /// The newest notifications, read or not.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only those older than this seq: pass [`InboxPage::next_before`].
    pub fn before(mut self, seq: u64) -> Self {
        self.before = Some(seq);
        self
    }

    /// At most this many, up to 1,000.
    pub fn limit(mut self, limit: u32) -> Self {
        self.limit = Some(limit);
        self
    }

    /// Only those that are unread.
    pub fn unread_only(mut self, unread_only: bool) -> Self {
        self.unread_only = unread_only;
        self
    }
}

/// Notifications, newest first.
#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct InboxPage {
    /// The page's items.
    pub notifications: Vec<Notification>,
    /// The channel's last seq.
    pub head: u64,
    /// Whether older ones follow.
    pub has_more: bool,
    /// Where the next page starts.
    pub next_before: Option<u64>,
}

/// An event, and when the user read it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Notification {
    /// The stored event.
    pub event: Event,
    /// RFC 3339, or `None` while it is unread.
    pub read_at: Option<String>,
}

impl<'de> Deserialize<'de> for Notification {
    /// Reads the object twice, because `#[serde(flatten)]` would not keep the payload's text.
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct ReadState {
            read_at: Option<String>,
        }
        let object = Box::<RawValue>::deserialize(input)?;
        let ReadState { read_at } = serde_json::from_str(object.get()).map_err(de::Error::custom)?;
        Ok(Self { event: serde_json::from_str(object.get()).map_err(de::Error::custom)?, read_at })
    }
}

/// The unread count. Of two counts, the one with the higher `version`, then the higher `head`, is newer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Unread {
    /// How many retained events up to `head` are unread.
    pub unread: u64,
    /// The channel's last seq when they were counted.
    pub head: u64,
    /// Rises with each change of the read state.
    pub version: u64,
}

/// The user marked events as read or unread. Its count is ordered among others as an [`Unread`] is.
#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ReadChange {
    /// The events' channel.
    pub channel: Channel,
    /// False if they were marked as unread.
    pub read: bool,
    /// The events, if they were named one by one.
    #[serde(default)]
    pub seqs: Vec<u64>,
    /// The last event, if all up to it were marked.
    pub up_to: Option<u64>,
    /// When they were read, in RFC 3339.
    pub read_at: Option<String>,
    /// How many retained events up to `head` are now unread.
    pub unread: u64,
    /// The channel's last seq when they were counted.
    pub head: u64,
    /// Rises with each change of the read state.
    pub version: u64,
}

/// News of the user's read state.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum ReadUpdate {
    /// Some device marked events as read or unread.
    Changed(ReadChange),
    /// Changes may have been missed, as after a reconnect: fetch the inbox again.
    Stale,
}

impl Inbox {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self { shared, channel: None }
    }

    /// The same user's read state in another channel.
    #[must_use]
    pub fn channel(mut self, channel: impl Into<String>) -> Self {
        self.channel = Some(channel.into());
        self
    }

    /// One page, newest first.
    pub async fn list(&self, page: InboxQuery) -> Result<InboxPage, Error> {
        let mut query = self.query();
        query.push(("order", "desc".into()));
        query.extend(page.before.map(|seq| ("before", seq.to_string())));
        query.extend(page.limit.map(|limit| ("limit", limit.to_string())));
        query.extend(page.unread_only.then(|| ("unread", "true".into())));
        self.shared.call(|http| http.request(Method::GET, &["notifications"], &query)).await
    }

    /// The unread count.
    pub async fn count(&self) -> Result<Unread, Error> {
        self.shared.call(|http| http.request(Method::GET, &["notifications", "count"], &self.query())).await
    }

    /// Marks these events as read.
    pub async fn mark_read(&self, seqs: &[u64]) -> Result<Unread, Error> {
        self.mark("read", json!({ "seqs": seqs })).await
    }

    /// Marks every event up to `seq` as read.
    pub async fn mark_read_up_to(&self, seq: u64) -> Result<Unread, Error> {
        self.mark("read", json!({ "upTo": seq })).await
    }

    /// Marks these events as unread.
    pub async fn mark_unread(&self, seqs: &[u64]) -> Result<Unread, Error> {
        self.mark("unread", json!({ "seqs": seqs })).await
    }

    fn query(&self) -> Vec<(&'static str, String)> {
        self.channel.iter().map(|channel| ("channel", channel.clone())).collect()
    }

    async fn mark(&self, state: &str, mut body: Value) -> Result<Unread, Error> {
        if let Some(channel) = &self.channel {
            body["channel"] = channel.as_str().into();
        }
        self.shared.call(|http| http.request(Method::POST, &["notifications", state], &[]).json(&body)).await
    }
}

impl fmt::Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").field("channel", &self.channel).finish_non_exhaustive()
    }
}

pub(crate) fn updates(
    reads: broadcast::Receiver<ReadUpdate>,
    mut status: watch::Receiver<Status>,
) -> impl Stream<Item = ReadUpdate> + Send + Unpin {
    let updates = futures_util::stream::unfold(reads, |mut reads| async move {
        match reads.recv().await {
            Ok(update) => Some((update, reads)),
            Err(RecvError::Lagged(_)) => Some((ReadUpdate::Stale, reads)),
            Err(RecvError::Closed) => None,
        }
    });
    Box::pin(updates.take_until(async move {
        let _ = status.wait_for(|status| status.state == State::Closed).await;
    }))
}
