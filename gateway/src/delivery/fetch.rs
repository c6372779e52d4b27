//! Answers a subscription's questions from the client's buffer and from the log.

use std::{sync::Arc, time::Duration};

use seqgate_protocol::Channel;

use super::{
    Delivery, Key,
    subscription::{Question, WantSnapshot},
};
use crate::store::{Page, Position, Read, Result, Snapshot};

pub struct Answer {
    /// Set when the subscription is opening and has a position.
    pub start: Option<Position>,
    pub page: Arc<Page>,
    pub snapshot: Option<Snapshot>,
    pub from_buffer: bool,
}

impl Delivery {
    pub async fn page(&self, channel: &Channel, after: u64, limit: u64) -> Result<Arc<Page>> {
        self.reader
            .read(Read { channel: channel.clone(), after: after.min(Position::NOWHERE.seq), limit })
            .await
    }

    /// The channel's head and floor.
    pub async fn ends(&self, channel: &Channel) -> Result<Arc<Page>> {
        self.page(channel, 0, 0).await
    }

    pub(super) async fn answer(&self, channel: &Channel, question: Question) -> Result<Answer> {
        let page = self.page(channel, question.after, question.limit).await?;
        let wanted = match question.snapshot {
            WantSnapshot::Never => false,
            WantSnapshot::IfBehind => question.after < page.head.seq,
            WantSnapshot::IfPastGap => question.after < page.floor.seq,
        };
        let snapshot =
            if wanted { Box::pin(self.store.snapshot_after(channel, question.after)).await? } else { None };
        Ok(Answer { start: None, page, snapshot, from_buffer: false })
    }

    /// A subscriber outwaits a database that is down.
    pub(super) async fn answer_patiently(&self, channel: &Channel, question: Question) -> Answer {
        loop {
            match self.answer(channel, question).await {
                Ok(answer) => return answer,
                Err(_) => tokio::time::sleep(Duration::from_millis(rand::random_range(100..500))).await,
            }
        }
    }

    /// The first answer. `returning` says that the client chose its id, and so may have a record.
    pub(super) async fn open(
        &self,
        key: Key,
        returning: bool,
        claimed: Option<Position>,
        question: Question,
    ) -> Answer {
        let start = match claimed {
            None if returning => Box::pin(self.ledger.position(&key)).await,
            claimed => claimed,
        };
        let question = match start {
            Some(start) => Question { after: start.seq, ..question },
            None => Question { after: 0, limit: 0, snapshot: WantSnapshot::Never },
        };
        if returning
            && self.ledger.has_buffers()
            && question.limit > 0
            && question.snapshot == WantSnapshot::Never
            && let Some(page) = Box::pin(self.buffered_page(&key, question)).await
        {
            return Answer { start, page: Arc::new(page), snapshot: None, from_buffer: true };
        }
        Answer { start, ..self.answer_patiently(&key.channel, question).await }
    }

    /// A buffered run counts only if the log still has its first event, and its last with the same mark.
    async fn buffered_page(&self, key: &Key, question: Question) -> Option<Page> {
        let entries = self.ledger.buffered(key, question.after, question.limit).await;
        let last = entries.last()?.position();
        let probes = tokio::try_join!(
            self.page(&key.channel, question.after, 0),
            self.page(&key.channel, last.seq, 0)
        );
        let (start, end) = probes.ok()?;
        (end.after == last && start.floor.seq <= question.after).then(|| Page { entries, ..(*start).clone() })
    }
}
