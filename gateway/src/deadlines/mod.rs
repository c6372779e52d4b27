//! Events with `ackWithin`: settled by an ack or a read, or else escalated to the app's webhook.
//!
//! One row in the store decides between the two, so an event whose receipt says `acked` never escalates.

mod escalator;
mod settler;
mod webhook;

pub use escalator::Escalator;
pub use settler::Settler;
pub use webhook::{Webhook, WebhookError};
