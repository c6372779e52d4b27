//! The figures that cost a query. They are taken only when somebody asks, and shared by all who do.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::{
    ingest::stream::{self, StreamLag},
    store::{
        Store,
        postgres::{Backlog, Outbox},
        redis::Link,
    },
};

const FRESH_FOR: Duration = Duration::from_millis(500);
/// A scrape must still be answered while a server is silent.
const PATIENCE: Duration = Duration::from_secs(2);

/// A figure that cannot be taken keeps its last value.
#[derive(Clone, Default)]
pub struct Sample {
    pub store_up: bool,
    pub redis_up: Option<bool>,
    pub retained_ids: u64,
    pub dead_letters: u64,
    pub outboxes: Vec<Backlog>,
    pub streams: Vec<StreamLag>,
}

/// A value that is taken again only when it is older than its own cost allows.
struct Cached<T>(tokio::sync::Mutex<Option<(Instant, T)>>);

impl<T: Clone> Cached<T> {
    fn empty() -> Self {
        Self(None.into())
    }

    /// `thrift` is how many times its cost to wait before taking it again.
    async fn get(&self, thrift: u32, take: impl Future<Output = T>) -> T {
        let mut cached = self.0.lock().await;
        if let Some((_, value)) = cached.as_ref().filter(|(stale_at, _)| Instant::now() < *stale_at) {
            return value.clone();
        }
        let (began, value) = (Instant::now(), take.await);
        *cached = Some((Instant::now() + FRESH_FOR.max(began.elapsed() * thrift), value.clone()));
        value
    }
}

pub struct Sampler {
    store: Store,
    outboxes: Vec<Arc<Outbox>>,
    redis: Option<Link>,
    store_up: Cached<bool>,
    retained_ids: Cached<Option<u64>>,
    taken: Cached<()>,
    last: Mutex<Sample>,
}

impl Sampler {
    pub fn new(store: Store, outboxes: Vec<Arc<Outbox>>, redis: Option<Link>, streams: &[String]) -> Self {
        let streams =
            streams.iter().map(|name| StreamLag { name: name.clone(), ..StreamLag::default() }).collect();
        let last =
            Sample { outboxes: vec![Backlog::default(); outboxes.len()], streams, ..Sample::default() }
                .into();
        Self {
            store,
            outboxes,
            redis,
            store_up: Cached::empty(),
            retained_ids: Cached::empty(),
            taken: Cached::empty(),
            last,
        }
    }

    pub async fn store_is_up(&self) -> bool {
        self.store_up.get(0, async { patiently(self.store.ping()).await.is_some() }).await
    }

    pub async fn sample(&self) -> Sample {
        self.taken.get(0, self.take()).await;
        self.last.lock().clone()
    }

    async fn take(&self) {
        let names: Vec<String> = self.last.lock().streams.iter().map(|stream| stream.name.clone()).collect();
        let redis = async {
            let link = self.redis.as_ref()?;
            let lags =
                join_all(names.iter().map(|name| patiently(stream::lag(link, name))).collect::<Vec<_>>());
            let ping = redis::cmd("PING");
            Some(tokio::join!(patiently(link.query::<()>(&ping)), lags))
        };
        let (store_up, retained_ids, dead_letters, outboxes, redis) = tokio::join!(
            self.store_is_up(),
            self.retained_ids.get(20, patiently(self.store.log().retained_ids())),
            patiently(self.store.count_dead_letters()),
            join_all(self.outboxes.iter().map(|outbox| patiently(outbox.backlog())).collect::<Vec<_>>()),
            redis,
        );
        let mut last = self.last.lock();
        last.store_up = store_up;
        last.retained_ids = retained_ids.unwrap_or(last.retained_ids);
        last.dead_letters = dead_letters.unwrap_or(last.dead_letters);
        update(&mut last.outboxes, outboxes);
        if let Some((pong, lags)) = redis {
            last.redis_up = Some(pong.is_some());
            update(&mut last.streams, lags);
        }
    }
}

async fn patiently<T, E>(figure: impl Future<Output = Result<T, E>>) -> Option<T> {
    timeout(PATIENCE, figure).await.ok()?.ok()
}

fn update<T>(last: &mut [T], taken: Vec<Option<T>>) {
    last.iter_mut()
        .zip(taken)
        .filter_map(|(last, taken)| Some((last, taken?)))
        .for_each(|(last, taken)| *last = taken);
}
