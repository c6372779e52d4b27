//! Follows the commit feed in Postgres, which has every commit that the bus may have lost.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::{sync::mpsc, time::sleep};

use super::{Bus, Hub};
use crate::{
    store::{
        Result,
        postgres::{FeedCursor, Postgres},
    },
    telemetry::Outage,
};

const PAUSE_WITH_BUS: Duration = Duration::from_millis(750);
const PAUSE_WITHOUT_BUS: Duration = Duration::from_millis(40);
/// Half of the time for which the feed keeps a row.
const LONGEST_ABSENCE: Duration = Duration::from_secs(30);

/// What the feed has for the rest of the node.
pub enum Signal {
    Notice(String),
    /// Notices may have been missed, or the database is another one.
    Discontinuity,
}

pub struct Feed {
    postgres: Arc<Postgres>,
    cursor: FeedCursor,
    /// By the wall clock, which runs on while a machine is suspended.
    read_at: SystemTime,
}

impl Feed {
    /// Everything committed after this returns will be seen.
    pub async fn open(postgres: Arc<Postgres>) -> Result<Self> {
        let cursor = postgres.changes(None).await?.cursor;
        Ok(Self { postgres, cursor, read_at: SystemTime::now() })
    }

    pub async fn follow(
        mut self,
        hub: Arc<Hub>,
        bus: Option<Arc<Bus>>,
        signals: mpsc::UnboundedSender<Signal>,
    ) {
        let mut outage = Outage::of("reading the commit feed from Postgres");
        loop {
            let failed = outage.watch(self.read(&hub, &signals).await).is_err();
            match &bus {
                _ if failed => sleep(Duration::from_millis(200)).await,
                Some(bus) if bus.is_listening() => {
                    drop(tokio::time::timeout(PAUSE_WITH_BUS, bus.poked.notified()).await)
                }
                _ => sleep(PAUSE_WITHOUT_BUS).await,
            }
        }
    }

    async fn read(&mut self, hub: &Hub, signals: &mpsc::UnboundedSender<Signal>) -> Result<()> {
        let began = SystemTime::now();
        let changes = self.postgres.changes(Some(&self.cursor)).await?;
        let absent = self.read_at.elapsed().is_ok_and(|absence| absence > LONGEST_ABSENCE);
        if absent || changes.cursor.database != self.cursor.database {
            tracing::info!(
                "the database restarted, changed or was out of reach; checking every subscriber's position"
            );
            hub.doubt_all();
            let _ = signals.send(Signal::Discontinuity);
        } else {
            // Only a channel's latest head can be news.
            let mut heads = changes.heads;
            heads.sort_unstable_by_key(|(_, head)| head.seq);
            let latest: HashMap<_, _> = heads.into_iter().collect();
            latest.iter().for_each(|(channel, head)| hub.hint(channel, *head));
            changes.notices.into_iter().for_each(|notice| drop(signals.send(Signal::Notice(notice))));
        }
        (self.cursor, self.read_at) = (changes.cursor, began);
        Ok(())
    }
}
