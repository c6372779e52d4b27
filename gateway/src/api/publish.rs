//! The routes for an app's backend: events, producers, snapshots and receipts.

use axum::{
    Json,
    http::HeaderMap,
    response::{IntoResponse, Response},
};
use seqgate_protocol::{Channel, ErrorCode, EventId};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use super::{
    Problem, State,
    extract::{Backend, Caller, JsonBody, Params, Segment, Upload, header_text, off_the_runtime},
    openapi::{PublishAnswer, PublishBody},
};
use crate::{
    auth::AuthError,
    ingest::{Admission, Published, Request},
    input::{self, Batch, ProducerClaim, Rules, cloudevents},
    store::Snapshot,
};

/// A body of this size takes about a tenth of a millisecond to check.
const SMALL_BODY: usize = 16 << 10;

#[derive(Serialize, ToSchema)]
pub struct PublishedBatch {
    events: Vec<Published>,
}

/// Publish one event, or a batch that is stored whole or not at all.
///
/// The answer comes after the commit. The body may also be JSON Lines, or CloudEvents 1.0 in any HTTP mode.
#[utoipa::path(post, path = "/events", request_body = PublishBody, responses((status = 200, body = PublishAnswer)),
    params(("Idempotency-Key" = Option<String>, Header, description = "Stands in for `id`")))]
pub async fn events(
    gateway: State,
    Caller(caller): Caller,
    request: axum::extract::Request,
) -> Result<Response, Problem> {
    if caller.user().is_some_and(|user| user.writable.is_empty()) {
        return Err(AuthError::Forbidden("the token has no `publish` claim".into()).into());
    }
    let (parts, body) = request.into_parts();
    let (admission, rules) = (gateway.commits.admit(caller.user().is_some())?, gateway.rules);
    let limits = &gateway.settings.limits;
    let upload = Upload::read(&parts.headers, body, limits, Some(admission)).await;
    // A body that is refused may have been inflated up to the limit first.
    gateway
        .auth
        .rates
        .charge(&caller, upload.as_ref().map_or(limits.max_request, |upload| upload.bytes.len()));
    let upload = upload?;
    let small = upload.bytes.len() <= SMALL_BODY;
    let read = move || read_events(&parts.headers, upload, &rules);
    let (Batch { events, producer, single }, admission) =
        if small { read() } else { off_the_runtime(read).await }?;

    producer.iter().try_for_each(|_| caller.check_backend())?;
    events.iter().try_for_each(|event| caller.check_publish(&event.channel))?;
    gateway.auth.rates.publish(&caller, events.len().max(1))?;
    let events = gateway.commits.publish(Request { events, producer }, admission).await?;
    Ok(match &events[..] {
        [event] if single => Json(event).into_response(),
        _ => Json(PublishedBatch { events }).into_response(),
    })
}

fn read_events(headers: &HeaderMap, upload: Upload, rules: &Rules) -> Result<(Batch, Admission), Problem> {
    let (body, media_type, charset) = (&upload.bytes, upload.media_type.as_str(), upload.charset.as_deref());
    let batch = if media_type.starts_with("application/cloudevents") {
        cloudevents::read_structured(body, charset, rules)?
    } else if headers.contains_key("ce-specversion") {
        cloudevents::read_binary(cloudevent_attributes(headers)?, body, media_type, charset, rules)?
    } else {
        // The header's draft standard puts the key in quotes, and most clients do not.
        let key = header_text(headers, "idempotency-key")?.map(unquote);
        let batch = input::read_batch(body, charset, key.as_deref(), rules)?;
        let lines = ["ndjson", "jsonl", "json-lines"].iter().any(|name| media_type.contains(name));
        Batch { single: batch.single && !lines, ..batch }
    };
    Ok((batch, upload.admission))
}

/// The text of an HTTP quoted string, or else the value as it is.
fn unquote(value: &str) -> String {
    let Some(quoted) = value.strip_prefix('"').and_then(|value| value.strip_suffix('"')) else {
        return value.to_owned();
    };
    let mut letters = quoted.chars();
    std::iter::from_fn(|| {
        letters.next().and_then(|letter| if letter == '\\' { letters.next() } else { Some(letter) })
    })
    .collect()
}

fn cloudevent_attributes(headers: &HeaderMap) -> Result<cloudevents::Attributes<'_>, Problem> {
    let mut attributes = cloudevents::Attributes::new();
    for name in cloudevents::ATTRIBUTES {
        if let Some(text) = header_text(headers, &format!("ce-{name}"))? {
            let decoded = percent_encoding::percent_decode_str(&unquote(text))
                .decode_utf8()
                .map(|text| text.into_owned().into());
            attributes.insert(
                name,
                decoded.map_err(|_| Problem::invalid(format!("the header `ce-{name}` is not UTF-8")))?,
            );
        }
    }
    Ok(attributes)
}

#[derive(Serialize, ToSchema)]
pub struct Epoch {
    name: String,
    epoch: u64,
    /// The last one that any epoch committed.
    checkpoint: Option<String>,
}

/// Start a producer's next epoch, which fences the earlier ones.
#[utoipa::path(post, path = "/producers/{name}", params(("name" = String, Path)), responses((status = 200, body = Epoch)))]
pub async fn start_producer(
    gateway: State,
    _: Backend,
    Segment(name): Segment<String>,
) -> Result<Json<Epoch>, Problem> {
    ProducerClaim::check_name(&name)?;
    let (epoch, checkpoint) = gateway.store.start_epoch(&name).await?;
    Ok(Json(Epoch { name, epoch, checkpoint }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSnapshot {
    #[schema(value_type = String)]
    channel: Channel,
    seq: u64,
    #[schema(value_type = Value)]
    payload: Box<RawValue>,
}

#[derive(Serialize, ToSchema)]
pub struct StoredSnapshot {
    #[schema(value_type = String)]
    channel: Channel,
    /// That of the snapshot which the channel now has.
    seq: u64,
    /// False if a newer one was there.
    stored: bool,
}

/// Store a channel's state as of a seq.
#[utoipa::path(put, path = "/snapshots", request_body = NewSnapshot, responses((status = 200, body = StoredSnapshot)))]
pub async fn snapshot(
    gateway: State,
    _: Backend,
    JsonBody(body): JsonBody<NewSnapshot, true>,
) -> Result<Json<StoredSnapshot>, Problem> {
    let NewSnapshot { channel, seq, payload } = body;
    gateway.rules.check_payload("", payload.get())?;
    let page = gateway.delivery.page(&channel, seq, 0).await?;
    if seq > page.head.seq {
        return Err(Problem::invalid(format!(
            "`seq` is past the channel's head, which is {}",
            page.head.seq
        )));
    }
    let stored = gateway
        .store
        .put_snapshot(&channel, &Snapshot { position: page.after, payload: payload.get().into() })
        .await?;
    let newer = if stored { None } else { gateway.store.snapshot_after(&channel, seq).await? };
    Ok(Json(StoredSnapshot { channel, seq: newer.map_or(seq, |newer| newer.position.seq), stored }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct EventKey {
    #[param(value_type = String)]
    pub channel: Channel,
    #[param(value_type = String)]
    pub id: EventId,
}

#[derive(Serialize, ToSchema)]
pub struct Receipt {
    #[schema(pattern = "^(pending|acked|escalated)$")]
    state: String,
}

/// What became of an event that has `ackWithin`.
#[utoipa::path(get, path = "/receipts", params(EventKey), responses((status = 200, body = Receipt)))]
pub async fn receipt(
    gateway: State,
    _: Backend,
    Params(key): Params<EventKey>,
) -> Result<Json<Receipt>, Problem> {
    let seq = key.seq(&gateway).await?;
    let state = gateway.store.receipt(&key.channel, seq).await?;
    let state = state.ok_or_else(|| {
        Problem::new(ErrorCode::NotFound, "that event has no `ackWithin`, and so no receipt")
    })?;
    Ok(Json(Receipt { state }))
}

impl EventKey {
    pub async fn seq(&self, gateway: &State) -> Result<u64, Problem> {
        let position = gateway.store.seq_of(&self.channel, &self.id).await?;
        position
            .map(|position| position.seq)
            .ok_or_else(|| Problem::new(ErrorCode::NotFound, "the channel has no event with that `id`"))
    }
}
