//! Subscriber and publisher for the seqgate notification gateway.
//!
//! A [`Subscription`] yields each event of a channel once and in order, through reconnects, gateway
//! restarts and blocked WebSockets. Ack a delivery when it has been handled.
//!
//! ```no_run
//! use futures_util::TryStreamExt;
//! use seqgate_client::{Client, FileStore, Message, SubscribeOptions};
//!
//! # async fn example(token: String) -> Result<(), seqgate_client::Error> {
//! let client = Client::builder("https://push.example.com", token).store(FileStore::new("positions")).connect()?;
//! let mut subscription = client.subscribe(SubscribeOptions::new().initial_seq(0)).await?;
//! while let Some(delivery) = subscription.try_next().await? {
//!     if let Message::Event(event) = delivery.message() {
//!         println!("{} {}", event.seq, event.event_type);
//!     }
//!     delivery.ack().await?;
//! }
//! # Ok(())
//! # }
//! ```
//!
//! A [`Publisher`] is the backend's side: it retries with the same id, so nothing is stored twice.

#![warn(missing_docs)]

mod backoff;
mod bookmark;
mod client;
mod error;
mod http;
mod inbox;
mod position;
mod publish;
mod session;
mod subscription;
mod token;

pub use client::{Client, ClientBuilder, State};
pub use error::Error;
pub use inbox::{Inbox, InboxPage, InboxQuery, Notification, ReadChange, ReadUpdate, Unread};
pub use position::{FileStore, Position, PositionStore};
pub use publish::{NewEvent, Producer, Published, Publisher, Receipt, StoredSnapshot, ids};
pub use seqgate_protocol::{Channel, ErrorCode, Event, EventId, EventType, InvalidName, Mark};
pub use subscription::{Delivery, Message, SubscribeOptions, Subscription};
pub use token::Credentials;

/// Compiles the snippets of the README and the manual.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../../../docs/sdk-rust.md")]
struct Manual;
