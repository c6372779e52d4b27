//! What nodes tell each other. Notices travel in the commit feed, so they need no Redis and no
//! address of any node. With the embedded store there is one node, and they stay at home.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use seqgate_protocol::Channel;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::{
    clock::Millis,
    delivery::{ClientInfo, Delivery},
    fanout::{Bus, Signal},
    store::Result,
};

const ALIVE_EVERY: Duration = Duration::from_secs(4);
const GONE_AFTER: Duration = Duration::from_secs(10);
const CENSUS_PATIENCE: Duration = Duration::from_millis(2500);

/// A node skips a notice that it cannot read, so a later release may add kinds.
#[derive(Serialize, Deserialize)]
pub enum Notice {
    Alive(NodeInfo),
    Leaving,
    Revoked { user: String, at: Millis },
    Erased { channel: Channel },
    Read { user: String, channel: Channel, frame: Arc<str> },
    Census { id: u64, user: Option<String>, most: usize },
    Clients { id: u64, clients: Vec<ClientInfo> },
}

#[derive(Clone, Serialize, Deserialize, utoipa::ToSchema)]
pub struct NodeInfo {
    name: String,
    connections: usize,
}

pub struct Nodes {
    id: u64,
    pub name: String,
    delivery: Arc<Delivery>,
    bus: Option<Arc<Bus>>,
    others: Mutex<HashMap<u64, (Instant, NodeInfo)>>,
    censuses: Mutex<HashMap<u64, mpsc::UnboundedSender<Vec<ClientInfo>>>>,
}

impl Nodes {
    pub fn new(name: Option<&str>, delivery: Arc<Delivery>, bus: Option<Arc<Bus>>) -> Arc<Self> {
        let id: u64 = rand::random();
        let name = name.map_or_else(|| format!("node-{:06x}", id >> 40), Into::into);
        Arc::new(Self { id, name, delivery, bus, others: Mutex::default(), censuses: Mutex::default() })
    }

    /// Acts on the notice here, then tells the other nodes.
    pub async fn broadcast(&self, notice: Notice) -> Result<()> {
        self.act_on(&notice);
        self.tell_others(notice).await
    }

    pub async fn tell_others(&self, notice: Notice) -> Result<()> {
        let Some(postgres) = self.delivery.store.postgres() else { return Ok(()) };
        postgres.announce(&serde_json::json!([self.id, notice]).to_string()).await?;
        self.bus.iter().for_each(|bus| bus.poke());
        Ok(())
    }

    /// This node first.
    pub fn roster(&self) -> Vec<NodeInfo> {
        let mut others: Vec<NodeInfo> = self.others.lock().values().map(|(_, node)| node.clone()).collect();
        others.sort_by(|a, b| a.name.cmp(&b.name));
        std::iter::once(self.info()).chain(others).collect()
    }

    /// The clients on all nodes, and whether every node answered.
    pub async fn census(&self, user: Option<&str>, most: usize) -> (Vec<ClientInfo>, bool) {
        let mut clients = self.delivery.peers.describe(user, most, &self.name);
        let mut missing = self.others.lock().len();
        let (id, (sender, mut answers)) = (rand::random(), mpsc::unbounded_channel());
        {
            let mut censuses = self.censuses.lock();
            censuses.retain(|_, sender| !sender.is_closed());
            censuses.insert(id, sender);
        }
        if missing > 0
            && self.tell_others(Notice::Census { id, user: user.map(Into::into), most }).await.is_ok()
        {
            let deadline = tokio::time::Instant::now() + CENSUS_PATIENCE;
            while missing > 0
                && let Ok(Some(answer)) = tokio::time::timeout_at(deadline, answers.recv()).await
            {
                clients.extend(answer);
                missing -= 1;
            }
        }
        clients.truncate(most);
        (clients, missing == 0)
    }

    pub async fn load_revocations(&self) -> Result<()> {
        for (user, at) in self.delivery.store.revocations().await? {
            self.act_on(&Notice::Revoked { user, at });
        }
        Ok(())
    }

    pub async fn follow(self: Arc<Self>, mut signals: mpsc::UnboundedReceiver<Signal>) {
        let mut beats = tokio::time::interval(ALIVE_EVERY);
        beats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = beats.tick() => {
                    self.others.lock().retain(|_, (heard_at, _)| heard_at.elapsed() < GONE_AFTER);
                    self.tell_later(Notice::Alive(self.info()));
                }
                signal = signals.recv() => match signal {
                    Some(Signal::Notice(text)) => self.receive(&text),
                    Some(Signal::Discontinuity) => {
                        while self.load_revocations().await.is_err() {
                            tokio::time::sleep(Duration::from_millis(250)).await;
                        }
                    }
                    None => return,
                },
            }
            self.bus.iter().for_each(|bus| bus.set_alone(self.others.lock().is_empty()));
        }
    }

    fn receive(self: &Arc<Self>, text: &str) {
        let Some((from, notice)) =
            serde_json::from_str::<(u64, Notice)>(text).ok().filter(|(from, _)| *from != self.id)
        else {
            return;
        };
        match notice {
            Notice::Alive(node) => {
                let mut others = self.others.lock();
                // A node that crashed and came back under its name replaces its old self.
                others.retain(|id, (_, other)| *id == from || other.name != node.name);
                if others.insert(from, (Instant::now(), node)).is_none() {
                    self.tell_later(Notice::Alive(self.info()));
                }
            }
            Notice::Leaving => drop(self.others.lock().remove(&from)),
            Notice::Census { id, user, most } => {
                self.tell_later(Notice::Clients {
                    id,
                    clients: self.delivery.peers.describe(user.as_deref(), most, &self.name),
                });
            }
            Notice::Clients { id, clients } => {
                drop(self.censuses.lock().get(&id).map(|census| census.send(clients)))
            }
            notice => self.act_on(&notice),
        }
    }

    fn act_on(&self, notice: &Notice) {
        let Delivery { auth, peers, hub, .. } = &*self.delivery;
        match notice {
            Notice::Revoked { user, at } if auth.revoke(user, *at) => peers.recheck(user),
            Notice::Erased { channel } => hub.doubt(channel),
            Notice::Read { user, channel, frame } => peers.notify(user, channel, frame),
            _ => {}
        }
    }

    fn tell_later(self: &Arc<Self>, notice: Notice) {
        let nodes = self.clone();
        tokio::spawn(async move { nodes.tell_others(notice).await });
    }

    fn info(&self) -> NodeInfo {
        NodeInfo { name: self.name.clone(), connections: self.delivery.peers.count() }
    }
}
