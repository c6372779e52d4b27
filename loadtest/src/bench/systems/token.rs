//! HS256 tokens. They are signed before a measurement starts, so that only checking them is timed.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use ring::hmac;
use serde_json::{Value, json};

const LIFETIME: Duration = Duration::from_secs(24 * 3600);

pub fn sign(secret: &str, user: u32, mut claims: Value) -> String {
    let expiry = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default() + LIFETIME;
    claims["sub"] = json!(user.to_string());
    claims["exp"] = json!(expiry.as_secs());
    let text =
        [r#"{"alg":"HS256","typ":"JWT"}"#, &claims.to_string()].map(|part| BASE64.encode(part)).join(".");
    let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), text.as_bytes());
    format!("{text}.{}", BASE64.encode(signature))
}
