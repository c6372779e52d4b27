//! What the app reads from and acks.

use std::{
    fmt,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    task::{Context, Poll},
};

use futures_util::Stream;
use seqgate_protocol::{Channel, Event};
use serde_json::value::RawValue;
use tokio::sync::{mpsc, oneshot};

use crate::{
    Error, Position,
    bookmark::{Bookmark, Turn, blocking},
    session::{Command, Ticket},
};

/// Which channel to read, from where, and how.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct SubscribeOptions {
    pub(crate) channel: Option<String>,
    pub(crate) after: Option<Position>,
    pub(crate) initial: Option<Position>,
    pub(crate) settings: Settings,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Settings {
    pub window: u64,
    pub hints: bool,
    pub snapshot: bool,
    pub observer: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { window: 256, hints: false, snapshot: false, observer: false }
    }
}

impl SubscribeOptions {
    /// The token's own channel, from the saved position, or else from now.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads this channel instead of the token's own.
    pub fn channel(mut self, channel: impl Into<String>) -> Self {
        self.channel = Some(channel.into());
        self
    }

    /// Starts after this seq, whatever is saved. 0 means all that is retained.
    pub fn last_seq(self, seq: u64) -> Self {
        self.after(Position::new(seq, None))
    }

    /// Starts after a position that the app has kept itself, whatever is saved.
    pub fn after(mut self, position: Position) -> Self {
        self.after = Some(position);
        self
    }

    /// Starts after this seq if no position is saved.
    pub fn initial_seq(mut self, seq: u64) -> Self {
        self.initial = Some(Position::new(seq, None));
        self
    }

    /// Delivery pauses while this many events are unacked: 256 by default, and at least 1.
    pub fn window(mut self, events: u32) -> Self {
        self.settings.window = events.max(1).into();
        self
    }

    /// Takes events without their payloads.
    pub fn hints(mut self, hints: bool) -> Self {
        self.settings.hints = hints;
        self
    }

    /// Takes the channel's snapshot in place of the events that it covers.
    pub fn snapshot(mut self, snapshot: bool) -> Self {
        self.settings.snapshot = snapshot;
        self
    }

    /// Keeps acks from the gateway, so that they settle no deadline. For tools that only watch a channel.
    pub fn observer(mut self, observer: bool) -> Self {
        self.settings.observer = observer;
        self
    }
}

/// What a subscription has to tell.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Message {
    /// Comes first, once: the gateway has accepted the subscription.
    #[non_exhaustive]
    Started {
        /// Delivery starts after this seq.
        since: u64,
        /// False if it starts at the head, for want of a position.
        resumed: bool,
    },
    /// The next event.
    Event(Event),
    /// Retention has removed these events. Delivery goes on after them.
    #[non_exhaustive]
    Gap {
        /// The first seq that is gone.
        from: u64,
        /// The last seq that is gone.
        to: u64,
    },
    /// The log no longer holds the history that was read. Delivery starts again from the oldest event.
    Reset,
    /// The channel's state, in place of the events up to `as_of`.
    #[non_exhaustive]
    Snapshot {
        /// The last seq that it covers.
        as_of: u64,
        /// The JSON that the app stored.
        payload: Box<RawValue>,
    },
}

/// A message, and the means to ack it.
#[derive(Debug)]
#[must_use = "delivery pauses once a window of events is unacked"]
pub struct Delivery {
    message: Message,
    ticket: Ticket,
    acker: Arc<Acker>,
}

impl Delivery {
    /// What was delivered.
    pub fn message(&self) -> &Message {
        &self.message
    }

    /// Where to resume once this has been handled, for an app that commits positions with its own data.
    pub fn position(&self) -> Position {
        self.ticket.position
    }

    /// Says that this delivery and all before it have been handled: saves the position, then tells the gateway.
    ///
    /// The only error is [`Error::Store`]. The ack still counts then, and the subscription goes on.
    pub async fn ack(self) -> Result<(), Error> {
        let Self { ticket, acker, .. } = self;
        let Some(bookmark) = acker.bookmark.clone() else {
            acker.tell_session(ticket);
            return Ok(());
        };
        blocking(move || {
            let turn = Turn { subscription: acker.id, delivery: ticket.number };
            let saved = bookmark.save(turn, ticket.position);
            acker.tell_session(ticket);
            saved
        })
        .await
    }
}

/// Takes the acks of one subscription to the store and to the session.
pub(crate) struct Acker {
    pub id: u64,
    pub channel: Channel,
    bookmark: Option<Arc<Bookmark>>,
    commands: mpsc::UnboundedSender<Command>,
}

impl Acker {
    pub fn new(
        channel: Channel,
        bookmark: Option<Arc<Bookmark>>,
        commands: mpsc::UnboundedSender<Command>,
    ) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self { id: NEXT_ID.fetch_add(1, Ordering::Relaxed), channel, bookmark, commands }
    }

    fn tell_session(&self, ticket: Ticket) {
        let _ = self.commands.send(Command::Ack(self.id, ticket));
    }
}

impl fmt::Debug for Acker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Acker").field("channel", &self.channel).finish_non_exhaustive()
    }
}

/// A stream of one channel's messages: each seq once, in order. Dropping it unsubscribes.
///
/// An error is its last item, and comes only when trying again cannot help.
#[derive(Debug)]
#[must_use = "dropping a subscription unsubscribes"]
pub struct Subscription {
    pub(crate) queue: mpsc::UnboundedReceiver<(Message, Ticket)>,
    /// Resolves when the session has let go of this subscription, with the reason if it failed.
    pub(crate) end: Option<oneshot::Receiver<Error>>,
    pub(crate) acker: Arc<Acker>,
}

impl Subscription {
    /// The channel that it reads.
    pub fn channel(&self) -> &Channel {
        &self.acker.channel
    }
}

impl Stream for Subscription {
    type Item = Result<Delivery, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Some(end) = &mut self.end else { return Poll::Ready(None) };
        // The end overtakes what is queued: nothing is handed over after access has ended.
        if let Poll::Ready(reason) = Pin::new(end).poll(context) {
            self.end = None;
            return Poll::Ready(reason.ok().map(Err));
        }
        match self.queue.poll_recv(context) {
            Poll::Ready(Some((message, ticket))) => {
                Poll::Ready(Some(Ok(Delivery { message, ticket, acker: self.acker.clone() })))
            }
            // A closed queue is followed by `end`, which will wake this task.
            _ => Poll::Pending,
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let _ = self.acker.commands.send(Command::Unsubscribe(self.acker.id));
    }
}
