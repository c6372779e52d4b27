//! The routes for what a user has read.

use axum::Json;
use seqgate_protocol::Channel;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::{
    Problem, State,
    extract::{Caller, JsonBody, Params, Seq},
};
use crate::{
    auth::Principal,
    inbox::{Change, Count},
};

/// The backend acts for a user by naming that user's own channel.
fn reader_of(caller: &Principal, channel: Option<Channel>) -> Result<(Channel, String), Problem> {
    let channel = caller.readable(channel)?;
    let user = caller.user().map(|user| &*user.name).or(channel.strip_prefix("user:")).map(str::to_owned);
    let user = user.ok_or_else(|| {
        Problem::invalid("read state belongs to a user: use a token, or a `channel` that starts with `user:`")
    })?;
    Ok((channel, user))
}

fn numbers(seqs: &[Seq]) -> Vec<u64> {
    seqs.iter().map(|seq| seq.0).collect()
}

async fn apply(
    gateway: State,
    caller: Principal,
    channel: Option<Channel>,
    change: Change,
) -> Result<Json<Count>, Problem> {
    if let Change::Read(seqs) | Change::Unread(seqs) = &change {
        gateway.rules.check_room(seqs.len().saturating_sub(1))?;
    }
    let (channel, user) = reader_of(&caller, channel)?;
    let settles = caller.user().is_none() || caller.settles(&channel);
    Ok(Json(gateway.inbox.apply(&channel, &user, &change, settles).await?))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct CountParams {
    #[param(value_type = Option<String>)]
    channel: Option<Channel>,
}

/// How many retained events the user has not read.
#[utoipa::path(get, path = "/notifications/count", params(CountParams), responses((status = 200, body = Count)))]
pub async fn count(
    gateway: State,
    Caller(caller): Caller,
    Params(params): Params<CountParams>,
) -> Result<Json<Count>, Problem> {
    let (channel, user) = reader_of(&caller, params.channel)?;
    Ok(Json(gateway.inbox.count(&channel, &user).await?))
}

/// Either `seqs` or `upTo`.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct MarkRead {
    #[schema(value_type = Option<String>)]
    channel: Option<Channel>,
    #[schema(value_type = Option<Vec<super::openapi::Seq>>)]
    seqs: Option<Vec<Seq>>,
    #[schema(value_type = Option<super::openapi::Seq>)]
    up_to: Option<Seq>,
}

/// Mark events as read. Seqs that the channel does not have are ignored.
#[utoipa::path(post, path = "/notifications/read", request_body = MarkRead, responses((status = 200, body = Count)))]
pub async fn read(
    gateway: State,
    Caller(caller): Caller,
    JsonBody(body): JsonBody<MarkRead>,
) -> Result<Json<Count>, Problem> {
    let change = match (body.seqs, body.up_to) {
        (Some(seqs), None) => Change::Read(numbers(&seqs)),
        (None, Some(seq)) => Change::ReadUpTo(seq.0),
        _ => return Err(Problem::invalid("give either `seqs` or `upTo`")),
    };
    apply(gateway, caller, body.channel, change).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct MarkUnread {
    #[schema(value_type = Option<String>)]
    channel: Option<Channel>,
    #[schema(value_type = Vec<super::openapi::Seq>)]
    seqs: Vec<Seq>,
}

/// Mark events as unread again.
#[utoipa::path(post, path = "/notifications/unread", request_body = MarkUnread, responses((status = 200, body = Count)))]
pub async fn unread(
    gateway: State,
    Caller(caller): Caller,
    JsonBody(body): JsonBody<MarkUnread>,
) -> Result<Json<Count>, Problem> {
    apply(gateway, caller, body.channel, Change::Unread(numbers(&body.seqs))).await
}
