//! What a principal may read and publish.

use std::sync::Arc;

use seqgate_protocol::Channel;

use super::AuthError;
use crate::{clock::Millis, input::quoted};

pub struct User {
    pub name: Arc<str>,
    /// `user:<sub>`. It is a name, never a pattern.
    pub own: Channel,
    pub readable: Vec<String>,
    pub writable: Vec<String>,
    pub issued_at: Option<Millis>,
    pub expires_at: Millis,
}

#[derive(Clone)]
pub enum Principal {
    Backend,
    User(Arc<User>),
}

fn matches(patterns: &[String], channel: &str) -> bool {
    patterns.iter().any(|pattern| {
        pattern.strip_suffix('*').map_or(pattern == channel, |prefix| channel.starts_with(prefix))
    })
}

impl Principal {
    pub fn user(&self) -> Option<&User> {
        match self {
            Self::Backend => None,
            Self::User(user) => Some(user),
        }
    }

    /// The backend's name is empty, which no user's is.
    pub fn name(&self) -> Arc<str> {
        self.user().map_or_else(Arc::default, |user| user.name.clone())
    }

    pub fn may_read(&self, channel: &Channel) -> bool {
        self.user().is_none_or(|user| user.own == *channel || matches(&user.readable, channel))
    }

    /// The channel that a read means, if it is allowed.
    pub fn readable(&self, channel: Option<Channel>) -> Result<Channel, AuthError> {
        match channel {
            None => self.user().map(|user| user.own.clone()).ok_or(AuthError::NoChannel),
            Some(channel) if self.may_read(&channel) => Ok(channel),
            Some(channel) => {
                Err(AuthError::Forbidden(format!("the token does not grant reading {}", quoted(&channel))))
            }
        }
    }

    pub fn check_publish(&self, channel: &Channel) -> Result<(), AuthError> {
        if self.user().is_none_or(|user| matches(&user.writable, channel)) {
            return Ok(());
        }
        Err(AuthError::Forbidden(format!("the token's `publish` claim does not grant {}", quoted(channel))))
    }

    pub fn check_backend(&self) -> Result<(), AuthError> {
        self.user().map_or(Ok(()), |_| {
            Err(AuthError::Forbidden("this needs the API key, not a user's token".into()))
        })
    }

    /// Whether this principal's acks and reads settle deadlines. On `user:42`, and on channels under
    /// it such as `user:42:orders`, only those of user 42 do.
    pub fn settles(&self, channel: &str) -> bool {
        let own = |user: &User| {
            channel.strip_prefix(&*user.own).is_some_and(|rest| rest.is_empty() || rest.starts_with(':'))
        };
        !channel.starts_with("user:") || self.user().is_some_and(own)
    }
}
