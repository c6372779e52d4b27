//! Tells the other nodes, through Redis pub/sub, which heads have moved. A message is only a hint:
//! a lost one is made up for by the feed, and a false one costs a read.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::StreamExt;
use redis::RedisResult;
use seqgate_protocol::{Channel, Mark};
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, mpsc};

use super::Hub;
use crate::{
    store::{
        Position,
        redis::{Link, Redis, within_timeout},
    },
    telemetry::Outage,
};

const TOPIC: &str = "seqgate:commits";

#[derive(Default, Serialize, Deserialize)]
struct Message {
    heads: Vec<(Channel, u64, Mark)>,
    /// Asks the nodes to read the feed now.
    poke: bool,
}

pub struct Bus {
    /// Starts each of this node's messages, so that it can skip them unread.
    sender: String,
    outgoing: mpsc::Sender<Message>,
    listening: AtomicBool,
    /// Set while this node knows of no other, when there is nobody to tell of its commits.
    alone: AtomicBool,
    pub(super) poked: Notify,
}

impl Bus {
    pub fn start(redis: &Redis, hub: Arc<Hub>) -> Arc<Self> {
        let (outgoing, queue) = mpsc::channel(256);
        let sender = format!("{:016x} ", rand::random::<u64>());
        let bus = Arc::new(Self {
            sender,
            outgoing,
            listening: false.into(),
            alone: true.into(),
            poked: Notify::new(),
        });
        tokio::spawn(publish(redis.link(), bus.sender.clone(), queue));
        tokio::spawn(bus.clone().keep_listening(redis.clone(), hub));
        bus
    }

    pub fn set_alone(&self, alone: bool) {
        self.alone.store(alone, Relaxed);
    }

    pub fn announce(&self, heads: impl Iterator<Item = (Channel, u64, Mark)>) {
        if !self.alone.load(Relaxed) {
            let _ = self.outgoing.try_send(Message { heads: heads.collect(), poke: false });
        }
    }

    pub fn poke(&self) {
        let _ = self.outgoing.try_send(Message { heads: Vec::new(), poke: true });
    }

    pub(super) fn is_listening(&self) -> bool {
        self.listening.load(Relaxed)
    }

    async fn keep_listening(self: Arc<Self>, redis: Redis, hub: Arc<Hub>) {
        let mut outage = Outage::of("Redis pub/sub");
        loop {
            let ended = self.listen(&redis, &hub, &mut outage).await;
            let _ = outage.watch(ended);
            self.set_listening(false);
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }

    fn set_listening(&self, listening: bool) {
        if self.listening.swap(listening, Relaxed) != listening {
            self.poked.notify_one();
        }
    }

    async fn listen(&self, redis: &Redis, hub: &Hub, outage: &mut Outage) -> RedisResult<()> {
        let (mut commands, mut messages) = redis.pubsub().await?.split();
        outage.watch(within_timeout(commands.subscribe(TOPIC)).await)?;
        self.set_listening(true);
        let receive = async {
            while let Some(message) = messages.next().await {
                self.receive(message.get_payload_bytes(), hub);
            }
            Err((redis::ErrorKind::Io, "Redis closed the connection").into())
        };
        let find_silence = async {
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                within_timeout(commands.ping::<redis::Value>()).await?;
            }
        };
        tokio::select! {
            ended = receive => ended,
            ended = find_silence => ended,
        }
    }

    fn receive(&self, bytes: &[u8], hub: &Hub) {
        let body = bytes.get(self.sender.len()..).filter(|_| !bytes.starts_with(self.sender.as_bytes()));
        let Some(message) = body.and_then(|body| serde_json::from_slice::<Message>(body).ok()) else {
            return;
        };
        for (channel, seq, mark) in message.heads {
            hub.hint(&channel, Position { seq, mark: Some(mark) });
        }
        if message.poke {
            self.poked.notify_one();
        }
    }
}

/// What queues up during one PUBLISH leaves together in the next.
async fn publish(link: Link, sender: String, mut queue: mpsc::Receiver<Message>) {
    let mut waiting = Vec::new();
    while queue.recv_many(&mut waiting, 64).await > 0 {
        let mut merged = Message::default();
        for message in waiting.drain(..) {
            merged.heads.extend(message.heads);
            merged.poke |= message.poke;
        }
        let text = sender.clone() + &serde_json::to_string(&merged).unwrap_or_default();
        let _ = link.query::<()>(redis::cmd("PUBLISH").arg(TOPIC).arg(text)).await;
    }
}
