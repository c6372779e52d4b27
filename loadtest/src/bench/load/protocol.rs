//! What a driver tells the load generator about its system. Neither trait does any I/O.

use anyhow::Result;
use tokio_tungstenite::tungstenite::{ClientRequestBuilder, Message};

use super::{Channel, Event};

pub trait Protocol: Send + Sync {
    fn publish_port(&self) -> u16;

    /// What a publisher sends once, after connecting. `publisher` is unique to the connection.
    fn introduction(&self, _publisher: u32) -> String {
        String::new()
    }

    /// One event in the system's plain form, or several in its fastest form.
    fn request(&self, publisher: u32, events: &[Event], payload_bytes: u32) -> String;

    /// Whether `answer` confirms a request of that many events yet. A refusal is an error.
    fn is_confirmed(&self, answer: &[u8], events: usize) -> Result<bool>;

    fn session(&self, identity: Identity) -> Box<dyn Session>;
}

#[derive(Clone, Copy)]
pub struct Identity {
    pub user: u32,
    pub channel: Channel,
    /// Tells apart the clients that one user has over a server's life.
    pub device: u32,
}

/// One client's side of the protocol. It outlives a connection, and resumes after the last event it saw.
pub trait Session: Send {
    /// The upgrade request of a new connection, and the messages that follow it.
    fn open(&mut self) -> Result<(ClientRequestBuilder, Vec<Message>)>;

    fn receive(&mut self, data: &[u8], inbox: &mut Inbox) -> Result<()>;

    /// Whether `ack` is to be called a second after an event.
    fn acks(&self) -> bool {
        false
    }

    fn ack(&self) -> Result<Option<Message>> {
        Ok(None)
    }
}

/// What a session made of a message.
#[derive(Default)]
pub struct Inbox {
    pub subscribed: bool,
    pub events: Vec<Event>,
    pub replies: Vec<Message>,
}
