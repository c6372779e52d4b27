//! The delivery loop for a client that has no connection: one page for each request, and acks apart.

use std::{task::Poll, time::Duration};

use seqgate_protocol::{Channel, ClientId};

use super::{
    Budget, Delivery, DeliveryError, Key, Transport,
    peers::Presence,
    subscription::{Output, Progress, Subscription},
};
use crate::{
    auth::Principal,
    fanout::{Next, Watch},
    store::{Entry, Position, Result, SeqRange, Snapshot},
    telemetry::metrics,
};

#[derive(Default)]
pub struct Listing {
    pub head: Position,
    pub reset: bool,
    pub snapshot: Option<Snapshot>,
    pub gap: Option<(u64, u64)>,
    pub entries: Vec<Entry>,
    pub next: Position,
}

impl Listing {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && !self.reset && self.snapshot.is_none() && self.gap.is_none()
    }
}

/// A request that waits for a channel to move.
pub struct Waiter {
    presence: Presence,
    watch: Watch,
}

impl Waiter {
    /// Returns true when something may follow `position`, and false when the wait is over.
    pub async fn moved_past(
        &self,
        position: Position,
        patience: Duration,
        delivery: &Delivery,
        principal: &Principal,
    ) -> bool {
        let moved = std::future::poll_fn(|cx| {
            self.presence.waker.register(cx.waker());
            let mail = self.presence.take_mail(true);
            if mail.is_some_and(|mail| mail.restart || delivery.auth.check_standing(principal).is_err()) {
                return Poll::Ready(false);
            }
            if matches!(self.watch.ring().next(position), Next::Wait) {
                Poll::Pending
            } else {
                Poll::Ready(true)
            }
        });
        !patience.is_zero() && tokio::time::timeout(patience, moved).await.unwrap_or(false)
    }
}

impl Delivery {
    /// It must be made before the first listing, so that no commit can fall between the two.
    pub fn waiter(
        &self,
        principal: &Principal,
        channel: &Channel,
    ) -> std::result::Result<Waiter, DeliveryError> {
        let presence = self.peers.join(self.peers.seat()?, principal.name(), None, Transport::Poll)?;
        Ok(Waiter { watch: self.hub.watch(channel, presence.waker.clone()), presence })
    }

    pub async fn list(
        &self,
        channel: &Channel,
        start: Position,
        limit: u64,
        snapshot: bool,
        budget: &mut Budget,
    ) -> Result<Listing> {
        let mut subscription = Subscription::new(Some(limit), snapshot);
        subscription.start_after(start);
        let mut listing = Listing::default();
        loop {
            let answer = self.answer(channel, subscription.question()).await?;
            // A listing announces a jump only before its events, so a later one waits for the next.
            if !listing.entries.is_empty() && !subscription.continues_with(&answer.page) {
                return Ok(listing);
            }
            let used =
                subscription.on_page(&answer.page, answer.snapshot.as_ref(), &mut |output| match output {
                    Output::Subscribed { .. } => {}
                    Output::Reset => listing = Listing { reset: true, ..Listing::default() },
                    Output::Gap { from, to } => listing.gap = Some((from, to.seq)),
                    Output::Snapshot(snapshot) => listing.snapshot = Some(snapshot.clone()),
                    Output::Event(entry) => {
                        budget.spend(entry.text.len());
                        listing.entries.push(entry.clone());
                    }
                });
            (listing.head, listing.next) = (answer.page.head, subscription.cursor());
            if used
                && (subscription.room() == 0 || listing.next.seq >= listing.head.seq || !budget.allows_more())
            {
                return Ok(listing);
            }
        }
    }

    /// The client has handled the events after `since`, up to `seq`. Without `since`, those that its
    /// record says it was sent, or else `seq` alone.
    pub async fn ack(
        &self,
        principal: &Principal,
        channel: Channel,
        client: Option<ClientId>,
        since: Option<u64>,
        seq: u64,
    ) -> Result<()> {
        let key = client.map(|client| Key { user: principal.name(), client, channel: channel.clone() });
        let record = match (&key, since) {
            (Some(key), None) => {
                self.ledger.progress(key).await.map(|record| (record, self.ledger.is_here(key)))
            }
            _ => None,
        };
        let (after, seq) = match record {
            // Another node writes its record behind, so the client may well have been sent more.
            Some((Progress { base, .. }, false)) => (base, seq),
            Some((Progress { base, sent, .. }, true)) => (base, seq.min(sent)),
            None => (since.unwrap_or(seq.saturating_sub(1)), seq),
        };
        let page = self.page(&channel, seq, 0).await?;
        let acked = if seq > page.head.seq { page.head } else { page.after };
        if let Some(key) = &key {
            self.ledger.ack(key, acked).await;
        }
        if after < acked.seq {
            metrics::ACKED.add(acked.seq - after);
            if principal.settles(&channel) {
                self.settler.settle(SeqRange { channel, after, through: acked.seq });
            }
        }
        Ok(())
    }
}
