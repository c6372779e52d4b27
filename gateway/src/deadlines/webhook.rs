//! Posts to the app's endpoint, signed by the Standard Webhooks rules.

use std::time::Duration;

use anyhow::Context;
use base64::{
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
    prelude::*,
};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::{
    clock,
    settings::{Settings, given},
};

pub const TIMEOUT: Duration = Duration::from_secs(10);

/// It never holds the URL, which may hold a secret.
#[derive(Debug, thiserror::Error)]
#[error("the webhook failed: {0}")]
pub struct WebhookError(pub String);

pub struct Webhook {
    url: reqwest::Url,
    signer: Hmac<Sha256>,
    http: reqwest::Client,
}

impl Webhook {
    pub fn from_settings(settings: &Settings) -> anyhow::Result<Option<Self>> {
        let Some(url) = given(&settings.webhook_url) else { return Ok(None) };
        let url = reqwest::Url::parse(url).ok().filter(|url| url.scheme().starts_with("http"));
        let url = url.context("--webhook-url must look like https://app.example.com/hooks/seqgate")?;
        let lenient = GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
        let lenient =
            GeneralPurpose::new(&base64::alphabet::STANDARD, lenient.with_decode_allow_trailing_bits(true));
        let key = given(&settings.webhook_secret)
            .and_then(|secret| lenient.decode(secret.trim_start_matches("whsec_")).ok());
        let key = key.filter(|key| !key.is_empty()).context(
            "--webhook-url needs --webhook-secret as whsec_ and base64; make one with: echo whsec_$(openssl rand -base64 32)",
        )?;
        // Following a redirect would turn the POST into a GET, and count its answer as delivery.
        let http =
            crate::outbound::client().redirect(reqwest::redirect::Policy::none()).timeout(TIMEOUT).build()?;
        Ok(Some(Self { url, signer: Hmac::new_from_slice(&key)?, http }))
    }

    pub async fn send(&self, id: &str, body: &[u8]) -> Result<(), WebhookError> {
        let timestamp = clock::now() / 1000;
        let signature =
            self.signer.clone().chain_update(format!("{id}.{timestamp}.")).chain_update(body).finalize();
        let request = self.http.post(self.url.clone()).body(body.to_vec());
        let request = request
            .header("content-type", "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", timestamp)
            .header("webhook-signature", format!("v1,{}", BASE64_STANDARD.encode(signature.into_bytes())));
        match request.send().await {
            Ok(answer) if answer.status().is_success() => Ok(()),
            Ok(answer) => Err(WebhookError(format!("the endpoint answered {}", answer.status()))),
            Err(error) => Err(WebhookError(format!("{:#}", anyhow::Error::from(error.without_url())))),
        }
    }
}
