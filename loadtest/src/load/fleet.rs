//! All of a run's clients.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use futures_util::{StreamExt, stream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::client::Client;
use super::{ClientPlan, Order, Run};

/// How many clients may be connecting at once at the start.
const RAMP: usize = 256;

pub struct Fleet {
    run: Arc<Run>,
    orders: Vec<watch::Sender<Order>>,
    tasks: JoinSet<()>,
}

impl Fleet {
    /// Returns when all are subscribed.
    pub async fn connect(run: &Arc<Run>, plans: Vec<ClientPlan>) -> Result<Self> {
        run.phase("connecting", plans.len() as u64);
        let mut fleet = Self { run: run.clone(), orders: Vec::new(), tasks: JoinSet::new() };
        let clients = plans.into_iter().map(|plan| {
            let (orders, inbox) = watch::channel(Order::Connect);
            let number = run.oracle().add_client(&plan.channels);
            async move { anyhow::Ok((orders, Client::new(run.clone(), plan, inbox, number).await?)) }
        });
        let mut clients = stream::iter(clients).buffered(16);
        while let Some(client) = clients.next().await {
            let (orders, client) = client?;
            fleet.orders.push(orders);
            fleet.tasks.spawn(client.live());
            fleet.wait_for(|online| online + RAMP >= fleet.len()).await?;
        }
        fleet.wait_for(|online| online == fleet.len()).await?;
        Ok(fleet)
    }

    pub fn len(&self) -> usize {
        self.orders.len()
    }

    /// It replaces an order that the client has not yet taken up.
    pub fn order(&self, client: usize, order: Order) {
        self.orders[client].send_replace(order);
    }

    pub fn order_all(&self, order: Order) {
        (0..self.len()).for_each(|client| self.order(client, order));
    }

    /// Waits for the number of subscribed clients to be right.
    pub async fn wait_for(&self, is_right: impl Fn(usize) -> bool) -> Result<()> {
        let started = Instant::now();
        loop {
            let online = self.run.online();
            self.run.progress(online as u64);
            if is_right(online) {
                return Ok(());
            }
            self.run.check()?;
            // Longer than a client keeps trying, because the client can name the cause.
            if started.elapsed() > self.run.patience * 3 {
                bail!("gave up waiting with {online} of {} clients subscribed", self.len());
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }

    pub(super) async fn dismiss(mut self) {
        self.order_all(Order::Finish);
        let all_gone = async { while self.tasks.join_next().await.is_some() {} };
        let _ = tokio::time::timeout(self.run.patience, all_gone).await;
    }
}
