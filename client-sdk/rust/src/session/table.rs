//! The live subscriptions of a session.

use std::{collections::HashMap, ops::ControlFlow, sync::Arc};

use seqgate_protocol::Channel;
use tokio::sync::{mpsc, oneshot};

use super::{
    Command,
    cursor::{AckRange, Cursor, Step, Ticket},
};
use crate::{
    Error, Message, Position, Subscription,
    subscription::{Acker, Settings},
};

/// The session's half of a subscription.
pub(crate) struct Entry {
    pub(super) id: u64,
    pub(super) channel: Channel,
    pub(super) settings: Settings,
    pub(super) cursor: Cursor,
    /// Bounded by the window, which both transports respect.
    pub(super) queue: mpsc::UnboundedSender<(Message, Ticket)>,
    end: oneshot::Sender<Error>,
}

pub(crate) fn subscription(
    acker: Acker,
    start: Option<Position>,
    settings: Settings,
) -> (Subscription, Entry) {
    let (queue, messages) = mpsc::unbounded_channel();
    let (end, ended) = oneshot::channel();
    let (id, channel) = (acker.id, acker.channel.clone());
    let entry = Entry { id, channel, settings, cursor: Cursor::new(start), queue, end };
    (Subscription { queue: messages, end: Some(ended), acker: Arc::new(acker) }, entry)
}

impl Entry {
    /// The acks that the gateway should hear of, and may not have.
    pub(super) fn unsettled(&self) -> Option<AckRange> {
        self.cursor.unsettled().filter(|_| !self.settings.observer)
    }

    pub(super) fn fail(self, error: Error) {
        let _ = self.end.send(error);
    }
}

#[derive(Default)]
pub(super) struct Table {
    entries: HashMap<u64, Entry>,
    by_channel: HashMap<Channel, u64>,
    delivered: u64,
}

impl Table {
    /// Carries out the app's command. Breaks if that closes the client; otherwise returns what it removed.
    pub fn obey(&mut self, command: Option<Command>) -> ControlFlow<(), Option<Entry>> {
        match command {
            None | Some(Command::Close) => return ControlFlow::Break(()),
            Some(Command::Unsubscribe(id)) => return ControlFlow::Continue(self.remove(id)),
            Some(Command::Subscribe(entry, reply)) => drop(reply.send(self.insert(*entry))),
            Some(Command::Ack(id, ticket)) => {
                self.get(id).into_iter().for_each(|entry| entry.cursor.ack(ticket))
            }
        }
        ControlFlow::Continue(None)
    }

    /// Runs one step of a subscription's cursor, and hands the app what comes of it.
    pub fn step(&mut self, id: u64, step: impl FnOnce(&mut Cursor) -> Step) -> Result<(), Error> {
        let Some(entry) = self.entries.get_mut(&id) else { return Ok(()) };
        let Ok(delivery) = step(&mut entry.cursor) else {
            return Err(Error::Connection(format!("{} did not go on from its last event", entry.channel)));
        };
        if let Some(delivery) = delivery {
            self.delivered += 1;
            let _ = entry.queue.send(delivery);
        }
        Ok(())
    }

    pub fn delivered(&self) -> u64 {
        self.delivered
    }

    pub fn id_of(&self, channel: &str) -> Option<u64> {
        self.by_channel.get(channel).copied()
    }

    pub fn get(&mut self, id: u64) -> Option<&mut Entry> {
        self.entries.get_mut(&id)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.entries.values_mut()
    }

    pub fn remove(&mut self, id: u64) -> Option<Entry> {
        let entry = self.entries.remove(&id)?;
        self.by_channel.remove(&entry.channel);
        Some(entry)
    }

    pub fn drain(&mut self) -> impl Iterator<Item = Entry> {
        self.by_channel.clear();
        self.entries.drain().map(|(_, entry)| entry)
    }

    fn insert(&mut self, entry: Entry) -> Result<(), Error> {
        if self.by_channel.contains_key(&entry.channel) {
            return Err(Error::Invalid(format!("this client is already subscribed to {}", entry.channel)));
        }
        self.by_channel.insert(entry.channel.clone(), entry.id);
        self.entries.insert(entry.id, entry);
        Ok(())
    }
}
