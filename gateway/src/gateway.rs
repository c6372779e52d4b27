//! Builds the parts of a node, starts their tasks, and stops them in order.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::mpsc, time::timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    auth::{Auth, secrets},
    deadlines::{Escalator, Settler, Webhook},
    delivery::{Delivery, Ledger, Peers},
    fanout::{Bus, Feed, Hub, Reader},
    inbox::Inbox,
    ingest::{Committer, GroupCommit, outbox::Relay, stream::Consumer},
    input::Rules,
    nodes::{Nodes, Notice},
    retention::Retention,
    sampler::Sampler,
    settings::{Settings, given, postgres_urls},
    store::{Outcome, Store, postgres::Outbox, redis::Redis},
    telemetry::metrics::Exporter,
};

pub struct Gateway {
    pub settings: Settings,
    pub shown_settings: BTreeMap<String, String>,
    pub started: Instant,
    pub rules: Rules,
    pub store: Store,
    pub auth: Arc<Auth>,
    pub commits: GroupCommit,
    pub delivery: Arc<Delivery>,
    pub inbox: Inbox,
    pub nodes: Arc<Nodes>,
    pub webhook: Option<Arc<Webhook>>,
    pub sampler: Sampler,
    pub metrics: Exporter,
    /// The tasks that finish their work in hand when `stop` is cancelled.
    workers: TaskTracker,
    stop: CancellationToken,
}

impl Gateway {
    pub async fn start(
        settings: Settings,
        shown_settings: BTreeMap<String, String>,
        metrics: Exporter,
    ) -> anyhow::Result<Arc<Self>> {
        let redis = given(&settings.redis_url).map(Redis::parse).transpose()?;
        let streams = streams(&settings, redis.is_some())?;
        let webhook = Webhook::from_settings(&settings)?.map(Arc::new);
        let auth = Arc::new(Auth::new(&settings)?);
        if given(&settings.database_url).is_none() {
            secrets::create_data_dir(&settings.data_dir)?;
        }
        let store = Store::open(given(&settings.database_url), &settings.data_dir).await?;
        let mut outboxes: Vec<_> =
            store.postgres().map(|postgres| Arc::new(postgres.outbox())).into_iter().collect();
        for url in postgres_urls(&settings.outbox_url) {
            outboxes.push(Arc::new(Outbox::open(&url).await?));
        }

        let hub = Hub::start();
        // Only nodes that share a Postgres have anything to tell each other.
        let bus =
            redis.as_ref().filter(|_| store.postgres().is_some()).map(|redis| Bus::start(redis, hub.clone()));
        let delivery = start_delivery(&settings, &store, redis.as_ref(), &hub, &auth);
        let nodes = Nodes::new(given(&settings.node_name), delivery.clone(), bus.clone());
        if let Some(postgres) = store.postgres() {
            let (signals, received) = mpsc::unbounded_channel();
            tokio::spawn(Feed::open(postgres.clone()).await?.follow(hub.clone(), bus.clone(), signals));
            tokio::spawn(nodes.clone().follow(received));
        }
        nodes.load_revocations().await?;

        let (workers, stop, rules) = (TaskTracker::new(), CancellationToken::new(), Rules::of(&settings));
        let committer = Arc::new(Committer { store: store.clone(), hub, bus });
        for outbox in outboxes.iter().filter(|_| !settings.no_relay) {
            workers.spawn(
                Relay { outbox: outbox.clone(), committer: committer.clone(), rules }.run(stop.clone()),
            );
        }
        for (redis, stream) in
            redis.iter().flat_map(|redis| streams.iter().map(move |stream| (redis, stream)))
        {
            workers.spawn(Consumer::new(stream, redis, committer.clone(), rules).run(stop.clone()));
        }
        if let Some(webhook) = &webhook {
            workers.spawn(
                Escalator::new(store.clone(), webhook.clone(), settings.webhook_retries.clone())
                    .run(stop.clone()),
            );
        }
        tokio::spawn(Retention::new(store.clone(), &settings).run());

        Ok(Arc::new(Self {
            commits: GroupCommit::start(committer, settings.limits.max_pending),
            inbox: Inbox { delivery: delivery.clone(), nodes: nodes.clone() },
            sampler: Sampler::new(store.clone(), outboxes, redis.as_ref().map(Redis::link), &streams),
            started: Instant::now(),
            settings,
            shown_settings,
            rules,
            store,
            auth,
            delivery,
            nodes,
            webhook,
            metrics,
            workers,
            stop,
        }))
    }

    /// Called once no request can arrive. Whatever does not finish in time is as after a crash: safe.
    pub async fn finish(&self) {
        self.stop.cancel();
        self.workers.close();
        let clients = async {
            while self.delivery.peers.count() > 0 || !self.commits.is_idle() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let _ = timeout(Duration::from_secs(3), async { tokio::join!(clients, self.workers.wait()) }).await;
        let records = async {
            self.delivery.ledger.write_behind(true).await;
            self.delivery.settler.flush().await;
        };
        let _ = timeout(Duration::from_secs(2), async {
            tokio::join!(records, self.nodes.tell_others(Notice::Leaving))
        })
        .await;
    }
}

fn streams(settings: &Settings, has_redis: bool) -> anyhow::Result<Vec<String>> {
    let mut streams: Vec<String> = settings.stream.iter().map(|name| name.trim().to_owned()).collect();
    streams.retain(|name| !name.is_empty());
    anyhow::ensure!(has_redis || streams.is_empty(), "--stream needs --redis-url");
    Ok(if has_redis && streams.is_empty() { vec!["seqgate:outbox".into()] } else { streams })
}

fn start_delivery(
    settings: &Settings,
    store: &Store,
    redis: Option<&Redis>,
    hub: &Arc<Hub>,
    auth: &Arc<Auth>,
) -> Arc<Delivery> {
    let reader = Reader::start(store.clone(), hub.clone());
    let settler = Settler::start(store.clone(), Outcome::Acked);
    Arc::new(Delivery {
        ledger: Ledger::start(settings, redis, hub.clone(), reader.clone(), settler.clone()),
        peers: Peers::new(&settings.limits),
        limits: settings.limits.clone(),
        budgets: Default::default(),
        store: store.clone(),
        hub: hub.clone(),
        auth: auth.clone(),
        reader,
        settler,
    })
}
