//! The routes and the transports. Nothing here knows SQL.

mod admin;
mod builtin;
mod extract;
mod inbox;
mod notifications;
mod observe;
mod openapi;
mod origins;
mod outlet;
mod problem;
mod publish;
pub mod server;
mod socket;
mod sse;
mod watched;

use std::sync::Arc;

use axum::{
    Router,
    extract::Request,
    handler::Handler,
    http::{Method, StatusCode, header},
    response::Response,
    routing::{delete, get, post, put},
};
pub use origins::Origins;
use problem::Problem;
pub use problem::error_codes;
use seqgate_protocol::ErrorCode;
use tower::ServiceExt;

use crate::gateway::Gateway;

type State = axum::extract::State<Arc<Gateway>>;

const EVENTS: &str = "/events";

pub struct Routes {
    gateway: Arc<Gateway>,
    router: Router,
    traced: bool,
}

impl Routes {
    pub fn new(gateway: Arc<Gateway>, origins: Origins) -> Self {
        let traced = crate::settings::given(&gateway.settings.telemetry.otlp_endpoint).is_some();
        Self { router: router(gateway.clone(), origins, traced), gateway, traced }
    }

    /// A backend's publish is by far the commonest request, and needs neither the router nor CORS.
    async fn answer(&self, request: Request) -> Response {
        if request.method() == Method::POST
            && request.uri().path() == EVENTS
            && !request.headers().contains_key(header::ORIGIN)
        {
            let publish = |request| publish::events.call(request, self.gateway.clone());
            return observe::around(self.traced, EVENTS, request, publish).await;
        }
        let Ok(response) = self.router.clone().oneshot(request).await;
        response
    }
}

fn router(gateway: Arc<Gateway>, origins: Origins, traced: bool) -> Router {
    let cors = origins.cors();
    Router::new()
        .route(EVENTS, post(publish::events))
        .route("/producers/{name}", post(publish::start_producer))
        .route("/snapshots", put(publish::snapshot))
        .route("/receipts", get(publish::receipt))
        .route("/ws", get(move |state, request| socket::upgrade(state, origins, request)))
        .route("/sse", get(sse::stream))
        .route("/notifications", get(notifications::list))
        .route("/notifications/ack", post(notifications::ack))
        .route("/notifications/count", get(inbox::count))
        .route("/notifications/read", post(inbox::read))
        .route("/notifications/unread", post(inbox::unread))
        .route("/healthz", get(admin::health))
        .route("/readyz", get(admin::ready))
        .route("/metrics", get(admin::metrics))
        .route("/admin/stats", get(admin::stats))
        .route("/admin/channels", get(admin::channels))
        .route("/admin/clients", get(admin::clients))
        .route("/admin/events", get(admin::event))
        .route("/admin/dead-letters", get(admin::dead_letters))
        .route("/admin/dead-letters/{id}", delete(admin::delete_dead_letter))
        .route("/admin/dead-letters/{id}/retry", post(admin::retry_dead_letter))
        .route("/admin/revoke", post(admin::revoke))
        .route("/admin/erase", post(admin::erase))
        .route("/admin/tokens", post(admin::token))
        .route("/openapi.json", get(openapi::document))
        .route("/asyncapi.json", get(builtin::asyncapi))
        .route("/sdk.js", get(builtin::sdk))
        .route("/", get(builtin::page))
        .route("/console/{file}", get(builtin::page_file))
        .fallback(async || {
            Problem::new(ErrorCode::NotFound, "there is no such route; /openapi.json lists them")
        })
        .method_not_allowed_fallback(async || {
            Problem::invalid("this route does not take that method")
                .with_status(StatusCode::METHOD_NOT_ALLOWED)
        })
        .layer((axum::middleware::from_fn_with_state(traced, observe::layer), cors))
        .with_state(gateway)
}
