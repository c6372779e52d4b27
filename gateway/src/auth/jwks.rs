//! An identity provider's keys. They outlive its outages, and follow its rotations.

use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use anyhow::Context;
use jsonwebtoken::{
    Algorithm, AlgorithmFamily, DecodingKey,
    jwk::{Jwk, KeyOperations, PublicKeyUse},
};
use parking_lot::RwLock;
use tokio::sync::Mutex;

use super::AuthError;

/// Bounds how long a key that the provider has withdrawn is still accepted.
const REFRESH: Duration = Duration::from_secs(300);
const MAX_BYTES: usize = 1 << 20;

type Keys = Vec<Arc<Key>>;

/// A key that tokens may be signed with.
pub struct Key {
    id: Option<String>,
    /// The one algorithm that it is for, if its owner said.
    algorithm: Option<String>,
    key: DecodingKey,
}

impl From<DecodingKey> for Key {
    fn from(key: DecodingKey) -> Self {
        Self { id: None, algorithm: None, key }
    }
}

impl Key {
    /// A key verifies only its own family, or a public key could be passed off as a secret.
    pub fn signed(&self, message: &str, signature: &str, algorithm: Algorithm) -> bool {
        self.key.family().algorithms().contains(&algorithm)
            && self.algorithm.as_ref().is_none_or(|only| *only == format!("{algorithm:?}"))
            && jsonwebtoken::crypto::verify(signature, message.as_bytes(), &self.key, algorithm)
                .unwrap_or(false)
    }
}

pub struct KeySet {
    url: reqwest::Url,
    http: reqwest::Client,
    cooldown: Duration,
    keys: RwLock<Keys>,
    /// When a token last caused a fetch. Holding the lock is the right to fetch.
    asked_at: Mutex<Option<Instant>>,
}

impl KeySet {
    pub fn start(url: &str, cooldown: Duration) -> anyhow::Result<Arc<Self>> {
        let url = reqwest::Url::parse(url).ok().filter(|url| url.scheme().starts_with("http"));
        let url = url.context("--jwks-url must look like https://example.com/.well-known/jwks.json")?;
        let http = crate::outbound::client().timeout(Duration::from_secs(4)).build()?;
        let set = Arc::new(Self { url, http, cooldown, keys: RwLock::default(), asked_at: Mutex::default() });
        tokio::spawn(keep_fresh(Arc::downgrade(&set)));
        Ok(set)
    }

    /// The keys that may have signed a token with this `kid`.
    pub async fn candidates(self: &Arc<Self>, kid: Option<&str>) -> Result<Keys, AuthError> {
        if self.cached(kid).is_empty() {
            // In a task, so that a caller who hangs up does not waste the one fetch of a cool-down.
            let (set, kid) = (self.clone(), kid.map(str::to_owned));
            let _ = tokio::spawn(async move { set.look_for(kid.as_deref()).await }).await;
        }
        if self.keys.read().is_empty() { Err(AuthError::KeysUnavailable) } else { Ok(self.cached(kid)) }
    }

    async fn look_for(&self, kid: Option<&str>) {
        let mut asked_at = self.asked_at.lock().await;
        if self.cached(kid).is_empty() && asked_at.is_none_or(|at| at.elapsed() >= self.cooldown) {
            self.refresh().await;
            *asked_at = Some(Instant::now());
        }
    }

    fn cached(&self, kid: Option<&str>) -> Keys {
        let keys = self.keys.read();
        keys.iter()
            .filter(|key| kid.is_none() || key.id.is_none() || key.id.as_deref() == kid)
            .cloned()
            .collect()
    }

    async fn refresh(&self) {
        match self.fetch().await {
            Ok(keys) => *self.keys.write() = keys,
            Err(cause) => tracing::warn!(
                cause = format!("{cause:#}"),
                "--jwks-url cannot be read; the cached keys stay in use"
            ),
        }
    }

    async fn fetch(&self) -> anyhow::Result<Keys> {
        #[derive(serde::Deserialize)]
        struct Document {
            keys: Vec<serde_json::Value>,
        }
        let answer = self.http.get(self.url.clone()).send().await;
        let mut answer =
            answer.and_then(reqwest::Response::error_for_status).map_err(reqwest::Error::without_url)?;
        let mut body = Vec::new();
        while let Some(chunk) = answer.chunk().await.map_err(reqwest::Error::without_url)? {
            body.extend(chunk);
            anyhow::ensure!(body.len() <= MAX_BYTES, "the key set is larger than 1 MiB");
        }
        // One key of a kind that we do not know must not spoil the others.
        let keys: Keys =
            serde_json::from_slice::<Document>(&body)?.keys.into_iter().filter_map(signing_key).collect();
        anyhow::ensure!(!keys.is_empty(), "the key set has no RSA, EC or Ed25519 signing key");
        Ok(keys)
    }
}

/// A shared secret in a public document would let anyone sign, so only public keys count.
fn signing_key(json: serde_json::Value) -> Option<Arc<Key>> {
    let algorithm = json["alg"].as_str().map(|name| name.replace("Ed25519", "EdDSA"));
    // 2,048 bits take 342 letters of base64.
    let weak = json["n"].as_str().is_some_and(|modulus| modulus.len() < 342);
    let jwk: Jwk = serde_json::from_value(json).ok()?;
    let key = DecodingKey::from_jwk(&jwk).ok().filter(|key| key.family() != AlgorithmFamily::Hmac)?;
    let verifies =
        jwk.common.key_operations.is_none_or(|operations| operations.contains(&KeyOperations::Verify));
    let usable = verifies && !weak && jwk.common.public_key_use != Some(PublicKeyUse::Encryption);
    usable.then(|| Arc::new(Key { id: jwk.common.key_id, algorithm, key }))
}

async fn keep_fresh(set: Weak<KeySet>) {
    while let Some(set) = set.upgrade() {
        let fetching = set.asked_at.lock().await;
        set.refresh().await;
        drop(fetching);
        tokio::time::sleep(REFRESH).await;
    }
}
