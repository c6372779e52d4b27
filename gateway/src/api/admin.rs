//! The routes for operators and support.

use std::time::Duration;

use axum::{
    Json,
    http::{StatusCode, header},
    response::IntoResponse,
};
use futures_util::future::try_join_all;
use seqgate_protocol::{Channel, ErrorCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json, value::RawValue};
use utoipa::{IntoParams, ToSchema};

use super::{
    Problem, State,
    extract::{Backend, JsonBody, Params, Segment, storable},
    openapi::StoredEvent,
    publish::EventKey,
};
use crate::{
    admin::{self, Stats, letters::Letter},
    auth::{self, Grant},
    clock,
    delivery::{ClientInfo, DeliveryError},
    input::text_of,
    nodes::Notice,
    settings::given,
    store::DeadLetter,
};

fn page_size(limit: Option<u64>) -> u64 {
    limit.unwrap_or(100).min(1000)
}

/// Whether the process runs.
#[utoipa::path(get, path = "/healthz", security(()), responses((status = 200, body = Object)))]
pub async fn health() -> Json<Value> {
    Json(json!({ "status": "ok" }))
}

/// Whether this node should be sent traffic: its database answers, and it is not stopping.
#[utoipa::path(get, path = "/readyz", security(()), responses((status = 200, body = Object)))]
pub async fn ready(gateway: State) -> Result<Json<Value>, Problem> {
    if gateway.delivery.peers.is_stopping() {
        return Err(DeliveryError::Stopping.into());
    }
    if !gateway.sampler.store_is_up().await {
        return Err(Problem::new(ErrorCode::Unavailable, "the database does not answer"));
    }
    Ok(health().await)
}

/// Prometheus metrics.
#[utoipa::path(get, path = "/metrics", responses((status = 200, body = String, content_type = "text/plain")))]
pub async fn metrics(gateway: State, _: Backend) -> impl IntoResponse {
    let text = gateway.metrics.render(Stats::of(&gateway).await.gauges());
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

/// Totals, backlogs, alerts and the settings in force.
#[utoipa::path(get, path = "/admin/stats", responses((status = 200, body = Stats)))]
pub async fn stats(gateway: State, _: Backend) -> Json<Stats> {
    Json(Stats::of(&gateway).await)
}

#[derive(Deserialize, IntoParams, Default)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub struct ChannelParams {
    prefix: String,
    /// The last name of the previous page.
    after: String,
    limit: Option<u64>,
}

#[derive(Serialize, ToSchema)]
pub struct Channels {
    channels: Vec<ChannelInfo>,
}

#[derive(Serialize, ToSchema)]
struct ChannelInfo {
    channel: String,
    head: u64,
    /// The first retained seq.
    oldest: Option<u64>,
    /// On this node.
    subscribers: usize,
}

/// Channels, in byte order of their names.
#[utoipa::path(get, path = "/admin/channels", params(ChannelParams), responses((status = 200, body = Channels)))]
pub async fn channels(
    gateway: State,
    _: Backend,
    Params(params): Params<ChannelParams>,
) -> Result<Json<Channels>, Problem> {
    let (prefix, after) = (storable("prefix", &params.prefix)?, storable("after", &params.after)?);
    let names = gateway.store.channel_names(prefix, after, page_size(params.limit)).await?;
    let pages =
        try_join_all(names.iter().map(|name| gateway.delivery.ends(name)).collect::<Vec<_>>()).await?;
    let channels = names.iter().zip(pages).map(|(name, ends)| ChannelInfo {
        channel: name.to_string(),
        head: ends.head.seq,
        oldest: (ends.floor.seq < ends.head.seq).then_some(ends.floor.seq + 1),
        subscribers: gateway.delivery.hub.watchers(name),
    });
    Ok(Json(Channels { channels: channels.collect() }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ClientParams {
    user: Option<String>,
    limit: Option<u64>,
}

#[derive(Serialize, ToSchema)]
pub struct Clients {
    clients: Vec<ClientInfo>,
    /// False if some node did not answer.
    complete: bool,
}

/// Connected clients on all nodes, with their positions.
#[utoipa::path(get, path = "/admin/clients", params(ClientParams), responses((status = 200, body = Clients)))]
pub async fn clients(gateway: State, _: Backend, Params(params): Params<ClientParams>) -> Json<Clients> {
    let user = params.user.as_deref().filter(|user| !user.is_empty());
    let (clients, complete) = gateway.nodes.census(user, page_size(params.limit) as usize).await;
    Json(Clients { clients, complete })
}

#[derive(Serialize, ToSchema)]
pub struct FoundEvent {
    channel: String,
    seq: u64,
    id: String,
    /// Null once retention or erasure has removed it.
    #[schema(value_type = Option<StoredEvent>)]
    event: Option<Box<RawValue>>,
    receipt: Option<String>,
}

/// Look up an event by its id.
#[utoipa::path(get, path = "/admin/events", params(EventKey), responses((status = 200, body = FoundEvent)))]
pub async fn event(
    gateway: State,
    _: Backend,
    Params(key): Params<EventKey>,
) -> Result<Json<FoundEvent>, Problem> {
    let seq = key.seq(&gateway).await?;
    let (page, receipt) = tokio::try_join!(
        gateway.delivery.page(&key.channel, seq - 1, 1),
        gateway.store.receipt(&key.channel, seq)
    )?;
    let event = page
        .entries
        .first()
        .filter(|entry| entry.seq == seq)
        .and_then(|entry| serde_json::from_slice(&entry.text).ok());
    Ok(Json(FoundEvent { channel: key.channel.to_string(), seq, id: key.id.to_string(), event, receipt }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct LetterParams {
    /// The last id of the previous page.
    after: Option<u64>,
    limit: Option<u64>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Letters {
    dead_letters: Vec<Letter>,
}

/// Dead letters, oldest first. A page ends early at 8 MiB.
#[utoipa::path(get, path = "/admin/dead-letters", params(LetterParams), responses((status = 200, body = Letters)))]
pub async fn dead_letters(
    gateway: State,
    _: Backend,
    Params(params): Params<LetterParams>,
) -> Result<Json<Letters>, Problem> {
    let letters = gateway.store.dead_letters(params.after.unwrap_or(0), page_size(params.limit)).await?;
    Ok(Json(Letters { dead_letters: letters.into_iter().map(Letter::from).collect() }))
}

fn no_such_letter() -> Problem {
    Problem::new(ErrorCode::NotFound, "there is no dead letter with that id")
}

/// Publish a dead letter again, or send its webhook again. It is deleted if that succeeds.
#[utoipa::path(post, path = "/admin/dead-letters/{id}/retry", params(("id" = u64, Path)), responses((status = 200, body = Object)))]
pub async fn retry_dead_letter(
    gateway: State,
    _: Backend,
    Segment(id): Segment<u64>,
) -> Result<Json<Value>, Problem> {
    let found = gateway.store.dead_letters(id.saturating_sub(1), 1).await?.pop();
    let letter: DeadLetter = found.filter(|letter| letter.id == id).ok_or_else(no_such_letter)?;
    Ok(Json(admin::letters::retry(&gateway, letter).await?.map_or(json!({}), |published| json!(published))))
}

/// Delete a dead letter.
#[utoipa::path(delete, path = "/admin/dead-letters/{id}", params(("id" = u64, Path)), responses((status = 204)))]
pub async fn delete_dead_letter(
    gateway: State,
    _: Backend,
    Segment(id): Segment<u64>,
) -> Result<StatusCode, Problem> {
    gateway.store.delete_dead_letter(id).await?.then_some(StatusCode::NO_CONTENT).ok_or_else(no_such_letter)
}

/// As in a token's `sub`, an integer is taken as its text.
fn user_name(user: &RawValue) -> Result<String, Problem> {
    let user = text_of("user", user, true).map_err(Problem::invalid)?.filter(|user| !user.is_empty());
    Ok(storable("user", &user.ok_or_else(|| Problem::invalid("`user` must not be empty"))?)?.to_owned())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Revoke {
    #[schema(value_type = super::openapi::Key)]
    user: Box<RawValue>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Revoked {
    user: String,
    revoked_at: String,
}

/// End a user's connections on every node, and refuse their tokens that were not issued later.
#[utoipa::path(post, path = "/admin/revoke", request_body = Revoke, responses((status = 200, body = Revoked)))]
pub async fn revoke(
    gateway: State,
    _: Backend,
    JsonBody(body): JsonBody<Revoke>,
) -> Result<Json<Revoked>, Problem> {
    let (user, at) = (user_name(&body.user)?, clock::now());
    gateway.store.revoke(&user, at).await?;
    gateway.nodes.broadcast(Notice::Revoked { user: user.clone(), at }).await?;
    Ok(Json(Revoked { user, revoked_at: clock::iso(at).to_string() }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Erase {
    #[schema(value_type = String)]
    channel: Channel,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Erased {
    channel: String,
    erased_through: u64,
}

/// Erase a channel's content. Numbering goes on, ids are still remembered, and readers get a gap.
#[utoipa::path(post, path = "/admin/erase", request_body = Erase, responses((status = 200, body = Erased)))]
pub async fn erase(
    gateway: State,
    _: Backend,
    JsonBody(body): JsonBody<Erase>,
) -> Result<Json<Erased>, Problem> {
    let erased_through = admin::erase(&gateway, &body.channel).await?;
    Ok(Json(Erased { channel: body.channel.to_string(), erased_through }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    #[schema(value_type = super::openapi::Key)]
    user: Box<RawValue>,
    #[serde(default)]
    channels: Vec<String>,
    #[serde(default)]
    publish: Vec<String>,
    /// Seconds; an hour if left out.
    ttl: Option<u32>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Token {
    token: String,
    expires_at: String,
}

/// Issue a user's token, signed with the gateway's JWT secret.
#[utoipa::path(post, path = "/admin/tokens", request_body = NewToken, responses((status = 200, body = Token)))]
pub async fn token(
    gateway: State,
    _: Backend,
    JsonBody(body): JsonBody<NewToken>,
) -> Result<Json<Token>, Problem> {
    let secret = gateway.auth.jwt_secret.as_deref();
    let secret = secret.ok_or_else(|| {
        Problem::invalid("this gateway has no --jwt-secret; its identity provider issues tokens")
    })?;
    let grant = Grant {
        user: &user_name(&body.user)?,
        channels: &body.channels,
        publish: &body.publish,
        ttl: Duration::from_secs(body.ttl.unwrap_or(3600).into()),
        audience: given(&gateway.settings.auth.jwt_audience),
        issuer: given(&gateway.settings.auth.jwt_issuer),
    };
    let (token, expires_at) =
        auth::issue(secret, &grant).map_err(|cause| Problem::invalid(format!("{cause:#}")))?;
    Ok(Json(Token { token, expires_at: clock::iso(expires_at).to_string() }))
}
