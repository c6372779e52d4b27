//! `/openapi.json`, generated from the handlers and their types.

use std::sync::LazyLock;

use axum::{http::header, response::IntoResponse};
use utoipa::{
    Modify, OpenApi, ToSchema,
    openapi::{
        ContentBuilder, Ref, ResponseBuilder,
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};

use super::{Problem, admin, inbox, notifications, publish, sse};
pub use shapes::*;

#[derive(OpenApi)]
#[openapi(
    info(title = "seqgate", description = "The HTTP side of the gateway. /asyncapi.json describes the socket."),
    paths(
        publish::events, publish::start_producer, publish::snapshot, publish::receipt,
        notifications::list, notifications::ack, sse::stream, inbox::count, inbox::read, inbox::unread,
        admin::health, admin::ready, admin::metrics, admin::stats, admin::channels, admin::clients, admin::event,
        admin::dead_letters, admin::retry_dead_letter, admin::delete_dead_letter, admin::revoke, admin::erase, admin::token,
    ),
    components(schemas(Problem)),
    security(("bearer" = [])),
    modifiers(&Shared),
)]
struct Api;

/// What every operation has in common.
struct Shared;

impl Modify for Shared {
    fn modify(&self, api: &mut utoipa::openapi::OpenApi) {
        let mut bearer = Http::new(HttpAuthScheme::Bearer);
        bearer.description = Some("An API key, or a user's JWT".into());
        api.components.get_or_insert_default().add_security_scheme("bearer", SecurityScheme::Http(bearer));
        let problem = ContentBuilder::new().schema(Some(Ref::from_schema_name(Problem::name()))).build();
        let response = |text| {
            ResponseBuilder::new().description(text).content("application/problem+json", problem.clone())
        };
        let items = api.paths.paths.values_mut();
        for operation in
            items.flat_map(|item| [&mut item.get, &mut item.post, &mut item.put, &mut item.delete]).flatten()
        {
            let responses = &mut operation.responses.responses;
            responses.insert("4XX".into(), response("Refused").into());
            responses.insert("503".into(), response("Try again after `Retry-After` seconds").into());
        }
    }
}

pub async fn document() -> impl IntoResponse {
    static DOCUMENT: LazyLock<String> = LazyLock::new(|| Api::openapi().to_pretty_json().unwrap_or_default());
    ([(header::CONTENT_TYPE, "application/json")], DOCUMENT.as_str())
}

/// The bodies that are read or written by hand, to keep a payload's text.
#[expect(dead_code, reason = "these types only describe JSON")]
mod shapes {
    use serde_json::Value;
    use utoipa::ToSchema;

    use crate::{api::publish::PublishedBatch, ingest::Published, input::ProducerClaim};

    /// A number, or its digits in a string.
    #[derive(ToSchema, serde::Serialize)]
    #[serde(untagged)]
    pub enum Seq {
        Number(u64),
        Digits(String),
    }

    /// An integer is taken as its text.
    #[derive(ToSchema, serde::Serialize)]
    #[serde(untagged)]
    pub enum Key {
        Text(String),
        Integer(i64),
    }

    #[derive(ToSchema, serde::Deserialize)]
    #[serde(rename_all = "camelCase", deny_unknown_fields)]
    pub struct NewEvent {
        #[schema(min_length = 1, max_length = 255, example = "user:42")]
        channel: String,
        #[schema(min_length = 1, max_length = 255, example = "order.confirmed")]
        r#type: String,
        /// Any JSON. It is delivered as the text that was published.
        #[serde(default)]
        payload: Value,
        /// The idempotency key, unique within the channel.
        #[schema(value_type = Option<Key>)]
        id: Option<Value>,
        #[schema(value_type = Option<Key>)]
        entity_id: Option<Value>,
        /// Seconds after which the webhook is told, if nobody has acked or read the event.
        #[schema(exclusive_minimum = 0)]
        ack_within: Option<f64>,
    }

    #[derive(ToSchema, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    pub struct Envelope {
        events: Vec<NewEvent>,
        producer: Option<ProducerClaim>,
    }

    #[derive(ToSchema, serde::Deserialize)]
    #[serde(untagged)]
    pub enum PublishBody {
        One(NewEvent),
        Many(Vec<NewEvent>),
        Envelope(Envelope),
    }

    #[derive(ToSchema, serde::Serialize)]
    #[serde(untagged)]
    pub enum PublishAnswer {
        One(Published),
        Many(PublishedBatch),
    }

    #[derive(ToSchema)]
    #[schema(rename_all = "camelCase")]
    pub struct StoredEvent {
        channel: String,
        seq: u64,
        mark: String,
        id: String,
        r#type: String,
        #[schema(format = DateTime)]
        created_at: String,
        entity_id: Option<String>,
        /// Left out of a hint.
        #[schema(required = false)]
        payload: Value,
        /// Only for a user's token.
        read_at: Option<String>,
    }

    #[derive(ToSchema)]
    #[schema(rename_all = "camelCase")]
    pub struct NotificationPage {
        channel: String,
        head: u64,
        notifications: Vec<StoredEvent>,
        next_since: u64,
        next_mark: Option<String>,
        /// With `order=desc`.
        next_before: Option<u64>,
        has_more: bool,
        snapshot: Option<Snapshot>,
        gap: Option<Gap>,
        /// The position was not in the log, and the page starts from the oldest retained event.
        reset: Option<bool>,
    }

    #[derive(ToSchema)]
    #[schema(rename_all = "camelCase")]
    pub struct Snapshot {
        as_of: u64,
        mark: Option<String>,
        payload: Value,
    }

    /// Events that are no longer retained.
    #[derive(ToSchema)]
    pub struct Gap {
        from: u64,
        to: u64,
    }
}
