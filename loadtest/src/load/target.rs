//! The deployment under test: the user's own, or a private one.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use reqwest::{Method, RequestBuilder, Url};
use serde_json::{Value, json};

use super::Way;
use crate::servers::{Cluster, ClusterArgs, Store};

const DEFAULT_STREAM: &str = "seqgate:outbox";

#[derive(clap::Args)]
#[command(next_help_heading = "Your own deployment")]
#[command(group = clap::ArgGroup::new("target").required(true).args(["url", "gateway_bin"]))]
pub struct TargetArgs {
    /// The gateway's address. Repeat it to spread the load over several nodes
    #[arg(long, requires = "api_key", conflicts_with_all = ["store", "nodes", "gateway_flag", "keep_logs"])]
    url: Vec<Url>,
    #[arg(long, env = "SEQGATE_API_KEY", hide_env_values = true)]
    api_key: Option<String>,
    /// The Postgres database that holds the outbox, for --via outbox
    #[arg(long, value_name = "URL", conflicts_with = "gateway_bin")]
    database_url: Option<String>,
    /// The Redis server that holds the stream, for --via stream
    #[arg(long, value_name = "URL", conflicts_with = "gateway_bin")]
    redis_url: Option<String>,
    /// The stream that the gateway consumes
    #[arg(long, default_value = DEFAULT_STREAM, conflicts_with = "gateway_bin")]
    stream: String,
    /// Let clients say hello with the API key, for a gateway that has no JWT secret to sign tokens with
    #[arg(long)]
    no_tokens: bool,
    #[command(flatten)]
    pub cluster: ClusterArgs,
}

impl TargetArgs {
    /// `flags` are for private nodes, which run for as long as the cluster is kept.
    pub async fn open(&self, flags: &[String]) -> Result<(Target, Option<Cluster>)> {
        if self.url.is_empty() {
            let cluster = Cluster::start(&self.cluster, flags, false).await?;
            let target = Target::of_cluster(&cluster, self.cluster.store)?;
            return Ok((Target { no_tokens: self.no_tokens, ..target }, Some(cluster)));
        }
        for url in &self.url {
            ensure!(matches!(url.scheme(), "http" | "https"), "--url must start with http:// or https://");
            ensure!(url.username().is_empty() && url.password().is_none(), "--url must hold no credentials");
        }
        let urls: Vec<_> = self.url.iter().map(|url| url.as_str().trim_end_matches('/').to_owned()).collect();
        let target = Target {
            description: urls.join(", "),
            urls,
            database_url: self.database_url.clone(),
            redis_url: self.redis_url.clone(),
            stream: self.stream.clone(),
            is_private: false,
            no_tokens: self.no_tokens,
            api_key: self.api_key.clone().context("--url needs --api-key")?,
            http: http_client()?,
        };
        for node in 0..target.urls.len() {
            target.stats(node).await?;
        }
        Ok((target, None))
    }
}

pub struct Target {
    pub description: String,
    pub urls: Vec<String>,
    pub database_url: Option<String>,
    pub redis_url: Option<String>,
    pub stream: String,
    pub is_private: bool,
    no_tokens: bool,
    api_key: String,
    http: reqwest::Client,
}

impl Target {
    pub fn of_cluster(cluster: &Cluster, store: Store) -> Result<Self> {
        let store = store.to_possible_value().context("a store has no name")?;
        let nodes = cluster.nodes.len();
        Ok(Self {
            description: format!(
                "{nodes} node{}, {} store",
                if nodes == 1 { "" } else { "s" },
                store.get_name()
            ),
            urls: cluster.nodes.iter().map(|node| node.gateway.url()).collect(),
            database_url: cluster.postgres.as_ref().map(|postgres| postgres.url()),
            redis_url: cluster.redis.as_ref().map(|redis| redis.url()),
            stream: DEFAULT_STREAM.to_owned(),
            is_private: true,
            no_tokens: false,
            api_key: cluster.api_key.clone(),
            http: http_client()?,
        })
    }

    /// Every way in that we can reach.
    pub fn ways(&self) -> Vec<Way> {
        let outbox = self.database_url.as_ref().map(|_| Way::Outbox);
        let stream = self.redis_url.as_ref().map(|_| Way::Stream);
        [Some(Way::Http), outbox, stream].into_iter().flatten().collect()
    }

    /// A request with the API key. `node` wraps around.
    pub fn request(&self, method: Method, node: usize, path: &str) -> RequestBuilder {
        let url = format!("{}{path}", self.urls[node % self.urls.len()]);
        self.http.request(method, url).bearer_auth(&self.api_key)
    }

    /// What a client says hello with.
    pub async fn token(&self, user: &str, channels: &[String]) -> Result<String> {
        if self.no_tokens {
            return Ok(self.api_key.clone());
        }
        let grant = json!({"user": user, "channels": channels, "ttl": 24 * 3600});
        let answer = json_of(self.request(Method::POST, 0, "/admin/tokens").json(&grant)).await;
        let answer =
            answer.context("cannot get a token (for a gateway with no JWT secret, use --no-tokens)")?;
        Ok(answer["token"].as_str().context("/admin/tokens gave no token")?.to_owned())
    }

    /// Over all nodes, as they report it.
    pub async fn memory_bytes(&self) -> Result<f64> {
        let mut total = 0.0;
        for node in 0..self.urls.len() {
            total += self.stats(node).await?["memoryBytes"].as_f64().context("the stats lack memoryBytes")?;
        }
        Ok(total)
    }

    async fn stats(&self, node: usize) -> Result<Value> {
        let stats = json_of(self.request(Method::GET, node, "/admin/stats")).await;
        stats.with_context(|| format!("cannot use the gateway at {}", self.urls[node]))
    }
}

async fn json_of(request: RequestBuilder) -> Result<Value> {
    let response = request.send().await?;
    if !response.status().is_success() {
        bail!(refusal(response).await);
    }
    Ok(response.json().await?)
}

/// The status and the problem's detail, safe to print.
pub(super) async fn refusal(response: reqwest::Response) -> String {
    let status = response.status();
    let problem: Value = response.json().await.unwrap_or_default();
    format!("{status}: {}", problem["detail"].as_str().unwrap_or("no detail").escape_debug())
}

/// It goes only where it was sent: through no proxy, and after no redirect.
fn http_client() -> Result<reqwest::Client> {
    let builder = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
    Ok(builder.timeout(Duration::from_secs(30)).pool_idle_timeout(Duration::from_secs(5)).build()?)
}
