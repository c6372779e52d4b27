//! Where tokens come from, whose they are, and when to ask for the next one.

use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use futures_util::{FutureExt, future::BoxFuture};
use seqgate_protocol::ErrorCode;
use serde_json::Value;
use tokio::{
    sync::Mutex,
    time::{Instant, timeout},
};

use crate::Error;

const PROVIDER_TIMEOUT: Duration = Duration::from_secs(20);

type Provider = Arc<dyn Fn() -> BoxFuture<'static, Result<String, String>> + Send + Sync>;

/// A fixed token or API key (from a `String` or a `&str`), or a function that gets fresh tokens.
#[derive(Clone)]
pub struct Credentials {
    provider: Provider,
    renewable: bool,
}

impl Credentials {
    /// Calls `provider` before each connection attempt, before a token expires, and after one was refused.
    pub fn provider<F, T, E>(provider: F) -> Self
    where
        F: Fn() -> T + Send + Sync + 'static,
        T: Future<Output = Result<String, E>> + Send + 'static,
        E: fmt::Display,
    {
        let provider = move || provider().map(|token| token.map_err(|error| error.to_string())).boxed();
        Self { provider: Arc::new(provider), renewable: true }
    }
}

impl From<String> for Credentials {
    fn from(token: String) -> Self {
        Self { provider: Arc::new(move || std::future::ready(Ok(token.clone())).boxed()), renewable: false }
    }
}

impl From<&str> for Credentials {
    fn from(token: &str) -> Self {
        token.to_owned().into()
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

#[derive(Clone)]
pub(crate) struct Token {
    pub text: String,
    /// `None` for an API key.
    pub user: Option<String>,
    pub renew_at: Option<Instant>,
}

/// The tokens of one client, which all name the user that the first one named.
pub(crate) struct Tokens {
    credentials: Credentials,
    latest: Mutex<Option<Token>>,
}

impl Tokens {
    pub fn new(credentials: Credentials) -> Self {
        Self { credentials, latest: Mutex::default() }
    }

    pub async fn fresh(&self) -> Result<Token, Error> {
        self.get(|_| false).await
    }

    /// The latest token, unless it is about to expire.
    pub async fn current(&self) -> Result<Token, Error> {
        self.get(|token| token.renew_at.is_none_or(|at| Instant::now() < at)).await
    }

    /// Makes a request, and once more with a fresh token if the gateway's clock says that ours has expired.
    pub async fn authorize<T, F>(&self, request: impl Fn(String) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let result = match request(self.current().await?.text).await {
            Err(error) if error.code() == Some(ErrorCode::TokenExpired) && self.credentials.renewable => {
                request(self.fresh().await?.text).await
            }
            result => result,
        };
        // A publisher outlives a refusal, and its provider may have a rotated key by the next call.
        if result.as_ref().is_err_and(|error| error.code() == Some(ErrorCode::Unauthorized))
            && let Some(token) = self.latest.lock().await.as_mut()
        {
            token.renew_at = Some(Instant::now());
        }
        result
    }

    /// Whether `error` means that these credentials will never work again.
    pub fn are_spent(&self, error: &Error) -> bool {
        match error.code() {
            Some(ErrorCode::Unauthorized) => !error.is_retryable(),
            Some(ErrorCode::TokenExpired) => !self.credentials.renewable,
            _ => matches!(error, Error::UserChanged | Error::Invalid(_)),
        }
    }

    async fn get(&self, is_usable: impl Fn(&Token) -> bool) -> Result<Token, Error> {
        // Held across the call, so that requests which find the token stale together share one renewal.
        let mut latest = self.latest.lock().await;
        if let Some(token) = latest.as_ref().filter(|token| is_usable(token)) {
            return Ok(token.clone());
        }
        let text = timeout(PROVIDER_TIMEOUT, (self.credentials.provider)())
            .await
            .unwrap_or_else(|_| Err("the provider did not answer in time".into()))
            .map_err(Error::Token)?;
        let text = text.trim().to_owned();
        let claims = claims(&text).unwrap_or_default();
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        let renew_at =
            renew_in(&claims, now).filter(|_| self.credentials.renewable).map(|d| Instant::now() + d);
        let token = Token { text, user: user(&claims), renew_at };
        if latest.as_ref().is_some_and(|latest| latest.user != token.user) {
            return Err(Error::UserChanged);
        }
        Ok(latest.insert(token).clone())
    }
}

/// Unverified: the claims only pick a storage key and a time. The gateway decides what a token may do.
fn claims(token: &str) -> Option<Value> {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?).ok()
}

fn user(claims: &Value) -> Option<String> {
    match claims.get("sub")? {
        Value::String(user) => Some(user.clone()),
        Value::Number(user) => Some(user.to_string()),
        _ => None,
    }
}

fn renew_in(claims: &Value, now: f64) -> Option<Duration> {
    let expiry = claims.get("exp")?.as_f64()?;
    let lifetime = claims.get("iat").and_then(Value::as_f64).map(|issued| expiry - issued);
    // A token that seems expired on arrival, or to outlive its lifetime, shows that our clock is wrong.
    let by_our_clock = Some(expiry - now).filter(|left| *left > 0.0);
    let left = by_our_clock.into_iter().chain(lifetime).reduce(f64::min)?;
    Some(Duration::from_secs_f64((left / 2.0).max(left - 60.0).clamp(0.25, 86_400.0)))
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use serde_json::json;

    use super::*;

    #[test]
    fn a_token_is_renewed_before_it_expires_even_by_a_wrong_clock() {
        let seconds = |claims, now| renew_in(&claims, now).map(|delay| delay.as_secs_f64());
        assert_eq!(seconds(json!({"exp": 4600}), 1000.0), Some(3540.0));
        assert_eq!(seconds(json!({"exp": 1004.5}), 1000.0), Some(2.25));
        for now in [0.0, 9000.0] {
            assert_eq!(seconds(json!({"iat": 1000, "exp": 1600}), now), Some(540.0));
        }
        assert_eq!(seconds(json!({"exp": 1e300}), 0.0), Some(86_400.0));
        assert_eq!(seconds(json!({"exp": 1600}), 9000.0), None);
    }

    #[tokio::test]
    async fn a_credential_that_was_refused_is_not_used_for_the_next_request() {
        let keys = std::sync::Mutex::new(vec!["new", "old"]);
        let provider = move || ready(keys.lock().unwrap().pop().map(str::to_owned).ok_or("no more keys"));
        let tokens = Tokens::new(Credentials::provider(provider));
        let refusal = Error::Refused {
            code: ErrorCode::Unauthorized,
            message: String::new(),
            retryable: false,
            retry_after: None,
        };
        let request = |key: String| ready(if key == "new" { Ok(()) } else { Err(refusal.clone()) });
        assert!(tokens.authorize(request).await.is_err());
        for _ in 0..2 {
            tokens.authorize(request).await.unwrap();
        }
    }

    #[test]
    fn the_user_is_the_subject_as_text_and_an_api_key_has_none() {
        let token = format!("e30.{}.x", URL_SAFE_NO_PAD.encode(r#"{"sub":42}"#));
        assert_eq!(claims(&token).as_ref().and_then(user).as_deref(), Some("42"));
        assert_eq!(claims("an.api.key"), None);
    }
}
