//! Reads of the log. Those that are waiting share the next query, and equal ones share a page.
//!
//! A read never joins a query that has begun, so its page is never older than the read itself.

use std::{collections::HashMap, sync::Arc};

use tokio::sync::{Semaphore, mpsc, oneshot};

use super::Hub;
use crate::{
    store::{Page, Read, Result, Store, StoreError},
    telemetry::metrics,
};

const QUERIES_AT_ONCE: usize = 3;
const READS_IN_A_QUERY: usize = 128;
const QUERY_BYTES: usize = 4 << 20;
const PAGE_BYTES: usize = 256 << 10;

type Reply = oneshot::Sender<Result<Arc<Page>>>;

#[derive(Clone)]
pub struct Reader(mpsc::UnboundedSender<(Read, Reply)>);

impl Reader {
    pub fn start(store: Store, hub: Arc<Hub>) -> Self {
        let (sender, waiting) = mpsc::unbounded_channel();
        tokio::spawn(dispatch(store, hub, waiting));
        Self(sender)
    }

    pub async fn read(&self, read: Read) -> Result<Arc<Page>> {
        let (reply, answer) = oneshot::channel();
        let _ = self.0.send((read, reply));
        answer.await.map_err(|_| StoreError::new("the gateway is stopping"))?
    }
}

async fn dispatch(store: Store, hub: Arc<Hub>, mut waiting: mpsc::UnboundedReceiver<(Read, Reply)>) {
    let places = Arc::new(Semaphore::new(QUERIES_AT_ONCE));
    while let (Some(first), Ok(place)) = (waiting.recv().await, places.clone().acquire_owned().await) {
        // Lets the subscribers that were woken together all ask before the query leaves.
        tokio::task::yield_now().await;
        let mut batch = HashMap::<Read, Vec<Reply>>::new();
        let rest = std::iter::from_fn(|| waiting.try_recv().ok());
        for (read, reply) in std::iter::once(first).chain(rest).filter(|(_, reply)| !reply.is_closed()) {
            batch.entry(read).or_default().push(reply);
            if batch.len() == READS_IN_A_QUERY {
                break;
            }
        }
        if !batch.is_empty() {
            let (store, hub) = (store.clone(), hub.clone());
            tokio::spawn(async move {
                answer(&store, &hub, batch).await;
                drop(place);
            });
        }
    }
}

async fn answer(store: &Store, hub: &Hub, batch: HashMap<Read, Vec<Reply>>) {
    let (reads, replies): (Vec<Read>, Vec<Vec<Reply>>) = batch.into_iter().unzip();
    let stamps: Vec<_> = reads.iter().map(|read| hub.stamp(&read.channel)).collect();
    metrics::LOG_READS.add(1);
    let pages: Vec<Result<Page>> =
        match store.log().read(&reads, PAGE_BYTES.min(QUERY_BYTES / reads.len())).await {
            Ok(pages) => pages.into_iter().zip(&reads).map(|(page, read)| page.finish(read)).collect(),
            Err(error) => vec![Err(error); reads.len()],
        };
    for ((page, stamp), replies) in pages.into_iter().zip(stamps).zip(replies) {
        if let (Ok(page), Some((live, stamp))) = (&page, stamp) {
            hub.learn(&live, page, stamp);
        }
        let page = page.map(Arc::new);
        replies.into_iter().for_each(|reply| drop(reply.send(page.clone())));
    }
}
