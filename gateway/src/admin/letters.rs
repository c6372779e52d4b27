//! Showing a dead letter, and trying it again.

use std::collections::BTreeMap;

use base64::prelude::*;
use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    clock,
    deadlines::WebhookError,
    gateway::Gateway,
    ingest::{
        IngestError, Published, Request,
        letters::{Arrival, event_of},
    },
    input::InputError,
    store::DeadLetter,
};

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Letter {
    id: u64,
    /// `outbox`, `outbox:<host>:<port>/<database>`, `stream:<name>` or `webhook`.
    source: String,
    reason: String,
    created_at: String,
    /// The fields as they arrived. A name that came twice is followed by `#2`.
    original: BTreeMap<String, Original>,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum Original {
    Text(String),
    Bytes { base64: String },
}

impl From<DeadLetter> for Letter {
    fn from(letter: DeadLetter) -> Self {
        let (mut original, mut seen) = (BTreeMap::new(), BTreeMap::new());
        for (name, value) in letter.fields {
            let name =
                String::from_utf8(name).unwrap_or_else(|bytes| bytes.as_bytes().escape_ascii().to_string());
            let times = *seen.entry(name.clone()).and_modify(|times| *times += 1).or_insert(1);
            let bytes = |bytes: std::string::FromUtf8Error| Original::Bytes {
                base64: BASE64_STANDARD.encode(bytes.as_bytes()),
            };
            let value = String::from_utf8(value).map_or_else(bytes, Original::Text);
            original.insert(if times == 1 { name } else { format!("{name}#{times}") }, value);
        }
        let DeadLetter { id, source, reason, created_at, .. } = letter;
        Self { id, source, reason, created_at: clock::iso(created_at).to_string(), original }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum RetryError {
    #[error(transparent)]
    Input(#[from] InputError),
    #[error(transparent)]
    Ingest(#[from] IngestError),
    #[error(transparent)]
    Webhook(#[from] WebhookError),
}

/// Publishes the entry under today's limits, or sends the webhook. A letter that fails again stays.
pub async fn retry(gateway: &Gateway, letter: DeadLetter) -> Result<Option<Published>, RetryError> {
    let published = if letter.source == "webhook" {
        let webhook =
            gateway.webhook.as_ref().ok_or_else(|| WebhookError("this node has no --webhook-url".into()))?;
        webhook.send(&letter.key, letter.field("body").unwrap_or_default()).await?;
        None
    } else {
        let arrival = Arrival { key: letter.key, fields: letter.fields };
        let request =
            Request { events: vec![event_of(&letter.source, &arrival, &gateway.rules)?], producer: None };
        gateway.commits.publish(request, gateway.commits.admit(false)?).await?.pop()
    };
    gateway.store.delete_dead_letter(letter.id).await.map_err(IngestError::from)?;
    Ok(published)
}
