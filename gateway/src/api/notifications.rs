//! Reading the log over HTTP, and acking what was read that way.

use std::{io::Write, time::Duration};

use axum::{
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use seqgate_protocol::{Channel, ClientId, EventId};
use serde::Deserialize;
use serde_json::json;
use tokio::time::{Instant, timeout};
use utoipa::{IntoParams, ToSchema};

use super::{
    Problem, State,
    extract::{Caller, JsonBody, Params, Seq},
    openapi::NotificationPage,
};
use crate::{
    auth::Principal,
    clock,
    delivery::{Budget, frames, poll::Listing},
    inbox::{Filter, Spans},
    store::{Position, StoreError},
    telemetry::metrics,
};

const MAX_LIMIT: u64 = 1000;
const MAX_WAIT: f64 = 60.0;
/// Reads queue behind one another while the database is silent, so each has a bound of its own.
const PATIENCE: Duration = Duration::from_secs(8);

#[derive(Deserialize, ToSchema, Clone, Copy, Default, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Order {
    #[default]
    Asc,
    Desc,
}

#[derive(Deserialize, IntoParams, Default)]
#[serde(rename_all = "camelCase", default)]
#[into_params(parameter_in = Query)]
pub struct ListParams {
    /// The token's own channel if left out.
    #[param(value_type = Option<String>)]
    channel: Option<Channel>,
    /// The last seq seen, or the id of the last event seen if it is not a number.
    since: Option<String>,
    /// The id of the last event seen.
    since_id: Option<String>,
    /// The mark of the event at `since`.
    last_mark: Option<String>,
    /// 100 if left out. More than 1,000 counts as 1,000.
    limit: Option<u64>,
    /// Seconds for which to hold an empty answer. More than 60 counts as 60.
    #[param(minimum = 0)]
    wait: Option<f64>,
    #[param(inline)]
    order: Order,
    /// Only events with a lower seq.
    before: Option<u64>,
    /// Only events that the user has not read.
    unread: bool,
    /// Leave out the payloads.
    hints: bool,
    /// Start from the channel's snapshot, if `since` is behind it.
    snapshot: bool,
}

/// A page of a channel's events.
#[utoipa::path(get, path = "/notifications", params(ListParams), responses((status = 200, body = NotificationPage)))]
pub async fn list(
    gateway: State,
    Caller(caller): Caller,
    Params(params): Params<ListParams>,
) -> Result<Response, Problem> {
    let channel = caller.readable(params.channel.clone())?;
    let wait = Duration::try_from_secs_f64(params.wait.unwrap_or(0.0).clamp(-1.0, MAX_WAIT));
    let wait = wait.map_err(|_| Problem::invalid("`wait` must be a number of seconds"))?;
    if params.unread && caller.user().is_none() {
        return Err(Problem::invalid("`unread` needs a user's token, since read state belongs to a user"));
    }
    let start = start_of(&gateway, &channel, &params).await?;
    let waiter = (!wait.is_zero()).then(|| gateway.delivery.waiter(&caller, &channel)).transpose()?;
    let deadline =
        Instant::now() + caller.user().map_or(wait, |user| wait.min(clock::until(user.expires_at)));
    loop {
        let page = timeout(PATIENCE, Box::pin(read_page(&gateway, &caller, &channel, start, &params))).await;
        let page = page.map_err(|_| StoreError::new("reading the log took too long"))??;
        let again = match waiter.as_ref().filter(|_| page.listing.is_empty() && !page.has_more) {
            Some(waiter) => {
                let patience = deadline.saturating_duration_since(Instant::now());
                waiter.moved_past(page.listing.head, patience, &gateway.delivery, &caller).await
            }
            None => false,
        };
        if !again {
            gateway.auth.check_standing(&caller)?;
            metrics::GAPS.add(page.listing.gap.is_some().into());
            metrics::RESETS.add(page.listing.reset.into());
            let headers = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
            let text = page.render(&channel, &params);
            gateway.auth.rates.charge(&caller, text.len().max(page.budget.spent()));
            return Ok((headers, bytes::Bytes::from_owner(Rendered(text, page.budget))).into_response());
        }
    }
}

/// An id that the log does not know is a position that is not in it, and so a reset.
async fn start_of(gateway: &State, channel: &Channel, params: &ListParams) -> Result<Position, Problem> {
    let mark = params.last_mark.as_deref();
    let id =
        match (params.since.as_deref().unwrap_or_default(), params.since_id.as_deref().unwrap_or_default()) {
            ("", "") => return Ok(Position::START),
            (seq, "") if seq.bytes().all(|byte| byte.is_ascii_digit()) => {
                return Ok(seq.parse().map_or(Position::NOWHERE, |seq| Position::claimed(seq, mark)));
            }
            (id, "") | ("", id) => id,
            _ => return Err(Problem::invalid("give `since` or `sinceId`, not both")),
        };
    let Ok(id) = id.parse::<EventId>() else { return Ok(Position::NOWHERE) };
    let found = gateway.store.seq_of(channel, &id).await?;
    Ok(found.map_or(Position::NOWHERE, |found| Position {
        mark: Position::claimed(found.seq, mark).mark.or(found.mark),
        ..found
    }))
}

struct Page {
    listing: Listing,
    has_more: bool,
    read: Option<Spans>,
    budget: Budget,
}

/// A page's text, which keeps its budget until hyper has written it.
struct Rendered(Vec<u8>, #[expect(dead_code, reason = "held to be dropped")] Budget);

impl AsRef<[u8]> for Rendered {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

async fn read_page(
    gateway: &State,
    caller: &Principal,
    channel: &Channel,
    start: Position,
    params: &ListParams,
) -> Result<Page, StoreError> {
    let limit = params.limit.unwrap_or(100).min(MAX_LIMIT);
    let plain = params.order == Order::Asc && params.before.is_none() && !params.unread;
    let read = async {
        let Some(user) = caller.user() else { return Ok(None) };
        gateway.inbox.spans(channel, &user.name).await.map(|(_, spans)| Some(spans))
    };
    let mut budget = gateway.delivery.budgets.one();
    let listing =
        gateway.delivery.list(channel, start, if plain { limit } else { 0 }, params.snapshot, &mut budget);
    let (mut listing, read) = tokio::try_join!(listing, read)?;
    if plain {
        return Ok(Page { has_more: listing.next.seq < listing.head.seq, listing, read, budget });
    }
    let filter = Filter {
        after: listing.next.seq,
        through: listing.head.seq.min(params.before.map_or(u64::MAX, |before| before.saturating_sub(1))),
        newest_first: params.order == Order::Desc,
        read: read.as_ref().filter(|_| params.unread),
        limit: limit as usize,
    };
    let has_more;
    (listing.entries, has_more) = gateway.inbox.list(channel, filter, &mut budget).await?;
    listing.next =
        listing.entries.iter().max_by_key(|entry| entry.seq).map_or(listing.next, |last| last.position());
    // Going backwards, what retention took comes after the last page.
    listing.gap.take_if(|_| has_more && params.order == Order::Desc);
    Ok(Page { listing, has_more, read, budget })
}

impl Page {
    /// Written by hand, so that each event is the very bytes that a socket would send.
    fn render(&self, channel: &Channel, params: &ListParams) -> Vec<u8> {
        let Listing { head, reset, snapshot, gap, entries, next } = &self.listing;
        let mut body =
            format!(r#"{{"channel":{},"head":{},"notifications":["#, json!(channel), head.seq).into_bytes();
        // Writing to a Vec cannot fail.
        for (place, entry) in entries.iter().enumerate() {
            body.extend((place > 0).then_some(b','));
            body.extend_from_slice(entry.unclosed(params.hints));
            if let Some(read) = &self.read {
                let _ = write!(
                    body,
                    r#","readAt":{}"#,
                    json!(read.read_at(entry.seq).map(|at| clock::iso(at).to_string()))
                );
            }
            body.push(b'}');
        }
        let _ = write!(
            body,
            r#"],"nextSince":{},"nextMark":{},"hasMore":{}"#,
            next.seq,
            json!(next.mark),
            self.has_more
        );
        if params.order == Order::Desc {
            let _ = write!(body, r#","nextBefore":{}"#, json!(entries.last().map(|last| last.seq)));
        }
        if let Some(snapshot) = snapshot {
            let _ = write!(body, r#","snapshot":{{{}}}"#, frames::snapshot_members(snapshot));
        }
        if let Some((from, to)) = gap {
            let _ = write!(body, r#","gap":{{"from":{from},"to":{to}}}"#);
        }
        body.extend_from_slice(if *reset { br#","reset":true}"# } else { b"}" });
        body
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Ack {
    #[schema(value_type = Option<String>)]
    channel: Option<Channel>,
    #[schema(value_type = super::openapi::Seq)]
    seq: Seq,
    /// The client has handled the events after this one, up to `seq`.
    #[schema(value_type = Option<super::openapi::Seq>)]
    since: Option<Seq>,
    #[schema(value_type = Option<String>)]
    client_id: Option<ClientId>,
}

/// Ack events that came by SSE or by polling.
#[utoipa::path(post, path = "/notifications/ack", request_body = Ack, responses((status = 204)))]
pub async fn ack(
    gateway: State,
    Caller(caller): Caller,
    JsonBody(ack): JsonBody<Ack>,
) -> Result<StatusCode, Problem> {
    gateway
        .delivery
        .ack(&caller, caller.readable(ack.channel)?, ack.client_id, ack.since.map(|since| since.0), ack.seq.0)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}
