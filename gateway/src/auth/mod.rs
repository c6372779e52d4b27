//! Who is asking, and what they may do.

mod grants;
mod jwks;
mod rate;
pub mod secrets;
mod tokens;

use std::{collections::HashMap, sync::Arc};

pub use grants::{Principal, User};
use parking_lot::RwLock;
pub use rate::Allowance;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
pub use tokens::{Grant, issue};

use crate::{
    clock::{self, Millis},
    settings::Settings,
};

#[derive(Debug, Clone, thiserror::Error)]
pub enum AuthError {
    #[error("{0}")]
    Unauthorized(&'static str),
    #[error("the token has expired")]
    Expired,
    #[error("{0}")]
    Forbidden(String),
    #[error("`channel` is required with an API key, which has no channel of its own")]
    NoChannel,
    #[error("the identity provider's keys cannot be fetched from --jwks-url")]
    KeysUnavailable,
    #[error("this user has published more than {0} events a second, the limit set by --user-publish-rate")]
    TooFast(usize),
    #[error("this user's requests come to more than {0} bytes a second, the limit set by --user-bandwidth")]
    TooMuch(usize),
}

pub struct Auth {
    /// Hashes, which are all of one length and so can be compared in constant time.
    api_keys: Vec<[u8; 32]>,
    verifier: tokens::Verifier,
    revoked: RwLock<HashMap<String, Millis>>,
    pub rates: rate::UserRates,
    pub jwt_secret: Option<String>,
}

impl Auth {
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let secrets::Secrets { api_keys, jwt_secret } =
            secrets::load_or_generate(&settings.auth, &settings.data_dir)?;
        Ok(Self {
            api_keys: api_keys.iter().map(|key| Sha256::digest(key).into()).collect(),
            verifier: tokens::Verifier::new(&settings.auth, jwt_secret.as_deref())?,
            revoked: RwLock::default(),
            rates: rate::UserRates::new(&settings.limits),
            jwt_secret,
        })
    }

    pub async fn identify(&self, credential: &str) -> Result<Principal, AuthError> {
        let credential = credential.trim();
        if credential.is_empty() {
            return Err(AuthError::Unauthorized("no credential was given; send a token or an API key"));
        }
        let digest = Sha256::digest(credential);
        if self.api_keys.iter().any(|key| key[..].ct_eq(&digest[..]).into()) {
            return Ok(Principal::Backend);
        }
        let principal = Principal::User(Arc::new(Box::pin(self.verifier.verify(credential)).await?));
        self.check_standing(&principal).map(|()| principal)
    }

    /// Whether a principal that was once accepted still is.
    pub fn check_standing(&self, principal: &Principal) -> Result<(), AuthError> {
        let Principal::User(user) = principal else { return Ok(()) };
        let revoked_at = self.revoked.read().get(&*user.name).copied();
        if revoked_at.is_some_and(|moment| user.issued_at.is_none_or(|issued| issued <= moment)) {
            return Err(AuthError::Unauthorized(
                "this user's tokens were revoked, and this one is not newer",
            ));
        }
        if user.expires_at <= clock::now() { Err(AuthError::Expired) } else { Ok(()) }
    }

    /// Returns whether that is news.
    pub fn revoke(&self, user: &str, at: Millis) -> bool {
        let mut revoked = self.revoked.write();
        let moment = revoked.entry(user.to_owned()).or_insert(Millis::MIN);
        std::mem::replace(moment, at.max(*moment)) < at
    }
}
