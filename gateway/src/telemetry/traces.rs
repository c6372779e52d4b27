//! Sends spans to an OTLP collector, as children of the caller's `traceparent`.

use anyhow::Context;
use axum::http::{HeaderMap, Method, Request, Response};
use bytes::Bytes;
use opentelemetry::{propagation::TextMapPropagator, trace::TracerProvider};
use opentelemetry_http::{HeaderExtractor, HttpClient, HttpError};
use opentelemetry_otlp::{SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::{Resource, propagation::TraceContextPropagator, trace::SdkTracerProvider};
use tracing::{Span, Subscriber, field::Empty};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::{Layer, registry::LookupSpan};

pub struct Traces(SdkTracerProvider);

impl Traces {
    pub(super) fn start(endpoint: &str) -> anyhow::Result<Self> {
        let endpoint = format!("{}/v1/traces", endpoint.trim_end_matches('/').trim_end_matches("/v1/traces"));
        let http = crate::outbound::client().timeout(std::time::Duration::from_secs(3)).build()?;
        let client = Collector { http, runtime: tokio::runtime::Handle::current() };
        let exporter =
            SpanExporter::builder().with_http().with_http_client(client).with_endpoint(&endpoint).build();
        let exporter = exporter.ok().filter(|_| endpoint.starts_with("http"));
        let exporter = exporter.context("--otlp-endpoint must look like http://localhost:4318")?;
        let resource = Resource::builder().with_service_name("seqgate").build();
        Ok(Self(SdkTracerProvider::builder().with_batch_exporter(exporter).with_resource(resource).build()))
    }

    pub(super) fn layer<S: Subscriber + for<'a> LookupSpan<'a>>(&self) -> impl Layer<S> + use<S> {
        tracing_opentelemetry::layer().with_tracer(self.0.tracer("seqgate"))
    }

    /// Sends the spans that are still waiting.
    pub async fn finish(self) {
        let _ = tokio::task::spawn_blocking(move || self.0.shutdown()).await;
    }
}

/// It takes the route and never the URL, whose query may hold a token.
pub fn request_span(method: &Method, route: &str, request_id: &str, headers: &HeaderMap) -> Span {
    let span = tracing::info_span!(
        "request",
        otel.name = format!("{method} {route}"),
        otel.kind = "server",
        http.request.method = method.as_str(),
        http.route = route,
        http.response.status_code = Empty,
        request_id,
    );
    let _ = span.set_parent(TraceContextPropagator::new().extract(&HeaderExtractor(headers)));
    span
}

/// The exporter runs on a thread of its own, and borrows our runtime for its requests.
#[derive(Debug)]
struct Collector {
    http: reqwest::Client,
    runtime: tokio::runtime::Handle,
}

#[async_trait::async_trait]
impl HttpClient for Collector {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let (http, request) = (self.http.clone(), reqwest::Request::try_from(request)?);
        let answer = self.runtime.spawn(async move { http.execute(request).await }).await?;
        let status = answer.map_err(reqwest::Error::without_url)?.status();
        Ok(Response::builder().status(status).body(Bytes::new())?)
    }
}
