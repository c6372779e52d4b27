//! The backend's side: publishing, snapshots and receipts, each retried until it has an answer.

mod event;
pub mod ids;
mod producer;

use std::{fmt, sync::Arc, time::Duration};

use reqwest::{Method, RequestBuilder};
use seqgate_protocol::{Channel, EventId};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;
use tokio::time::{Instant, sleep};

pub use self::{event::NewEvent, producer::Producer};
use crate::{Credentials, Error, backoff, http::Http, token::Tokens};

type RetryObserver = Arc<dyn Fn(&Error, Duration) + Send + Sync>;

/// Where an event is in the log.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Published {
    /// The event's channel.
    pub channel: Channel,
    /// Its number there.
    pub seq: u64,
    /// Its idempotency key.
    pub id: EventId,
    /// It was there already, perhaps from an attempt whose answer was lost.
    pub duplicate: bool,
}

/// What became of an event that has a deadline.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Receipt {
    /// There is still time.
    Pending,
    /// A client acked it, or the user read it, in time.
    Acked,
    /// Nobody did, so it went to the webhook.
    Escalated,
    /// A state that this version does not know.
    #[serde(other)]
    Unknown,
}

/// The snapshot that a channel has now.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct StoredSnapshot {
    /// The last seq that it covers.
    pub seq: u64,
    /// False if a newer snapshot was there and was kept.
    pub stored: bool,
}

#[derive(Serialize)]
struct Batch<'a> {
    events: &'a [NewEvent],
    #[serde(skip_serializing_if = "Option::is_none")]
    producer: Option<producer::Stamp<'a>>,
}

impl Batch<'_> {
    fn request(&self, http: &Http) -> RequestBuilder {
        http.request(Method::POST, &["events"], &[]).json(self)
    }
}

#[derive(Deserialize)]
struct BatchAnswer {
    events: Vec<Published>,
}

/// Publishes over HTTP. Clones share their connections.
#[derive(Clone)]
pub struct Publisher {
    http: Http,
    tokens: Arc<Tokens>,
    patience: Duration,
    on_retry: RetryObserver,
}

impl Publisher {
    /// `credentials` is the API key, or a user's token with a `publish` claim.
    pub fn new(url: &str, credentials: impl Into<Credentials>) -> Result<Self, Error> {
        Ok(Self {
            http: Http::new(url)?,
            tokens: Arc::new(Tokens::new(credentials.into())),
            patience: Duration::from_secs(30),
            on_retry: Arc::new(|_, _| {}),
        })
    }

    /// No retry starts later than this after a call began: 30 s by default. Zero turns retries off.
    #[must_use]
    pub fn retry_for(mut self, patience: Duration) -> Self {
        self.patience = patience;
        self
    }

    /// Is told of each failure that will be retried, and of the wait before that.
    #[must_use]
    pub fn on_retry(mut self, observe: impl Fn(&Error, Duration) + Send + Sync + 'static) -> Self {
        self.on_retry = Arc::new(observe);
        self
    }

    /// Returns once the event is durable. After an error, the same `event` can safely be published again.
    pub async fn publish(&self, event: &NewEvent) -> Result<Published, Error> {
        self.call(|http| http.request(Method::POST, &["events"], &[]).json(event)).await
    }

    /// Publishes all of the events or none, over any channels. The results are in the same order.
    pub async fn publish_batch(&self, events: &[NewEvent]) -> Result<Vec<Published>, Error> {
        if events.is_empty() {
            return Ok(Vec::new());
        }
        let batch = Batch { events, producer: None };
        Ok(self.call::<BatchAnswer>(|http| batch.request(http)).await?.events)
    }

    /// Starts a new epoch of the named producer, which fences every earlier holder of the name.
    pub async fn producer(&self, name: &str) -> Result<Producer, Error> {
        let epoch = self.call(|http| http.request(Method::POST, &["producers", name], &[])).await?;
        Ok(Producer::new(self.clone(), epoch))
    }

    /// Stores the channel's state as of `seq`, for subscribers that ask for snapshots.
    pub async fn put_snapshot<T>(&self, channel: &str, seq: u64, state: &T) -> Result<StoredSnapshot, Error>
    where
        T: Serialize + ?Sized,
    {
        #[derive(Serialize)]
        struct Body<'a> {
            channel: &'a str,
            seq: u64,
            payload: Box<RawValue>,
        }
        let body = Body { channel, seq, payload: event::to_json(state)? };
        self.call(|http| http.request(Method::PUT, &["snapshots"], &[]).json(&body)).await
    }

    /// What became of an event that was published with [`NewEvent::ack_within`].
    pub async fn receipt(&self, channel: &str, id: &str) -> Result<Receipt, Error> {
        #[derive(Deserialize)]
        struct Answer {
            state: Receipt,
        }
        let query = [("channel", channel.to_owned()), ("id", id.to_owned())];
        let answer: Answer = self.call(|http| http.request(Method::GET, &["receipts"], &query)).await?;
        Ok(answer.state)
    }

    async fn call<T: DeserializeOwned>(&self, request: impl Fn(&Http) -> RequestBuilder) -> Result<T, Error> {
        let (began, request) = (Instant::now(), &request);
        let mut failures = 0u32;
        loop {
            let attempt = |token: String| async move { self.http.send(request(&self.http), &token).await };
            let error = match self.tokens.authorize(attempt).await {
                Err(error) if error.is_retryable() && !self.tokens.are_spent(&error) => error,
                result => return result,
            };
            failures = failures.saturating_add(1);
            let left = self.patience.saturating_sub(began.elapsed());
            if left <= error.retry_after() {
                return Err(error);
            }
            let wait = (error.retry_after() + backoff::delay(failures)).min(left);
            (self.on_retry)(&error, wait);
            sleep(wait).await;
        }
    }
}

impl fmt::Debug for Publisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Publisher").field("retry_for", &self.patience).finish_non_exhaustive()
    }
}
