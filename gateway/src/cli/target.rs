//! Which gateway a command talks to: the one that the flags name, or the one that uses the data directory.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow, bail};
use reqwest::{Method, RequestBuilder, Response, StatusCode, Url};
use seqgate_protocol::Problem;

use crate::{
    auth::secrets,
    settings::{DEFAULT_DATA_DIR, given},
};

/// Where a server leaves its address for the commands that share its data directory.
pub const URL_FILE: &str = "url";
const DEFAULT_URL: &str = "http://127.0.0.1:8080";
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args, Clone)]
#[group(id = "target")]
pub struct Args {
    /// The gateway's address [default: the one in the data directory, or http://127.0.0.1:8080]
    #[arg(long, env = "SEQGATE_URL")]
    url: Option<String>,
    /// The gateway's API key [default: the one in the data directory]
    #[arg(long, env = "SEQGATE_API_KEY", hide_env_values = true, allow_hyphen_values = true)]
    api_key: Option<String>,
    /// The data directory of a gateway on this machine
    #[arg(long, env = "SEQGATE_DATA_DIR", default_value = DEFAULT_DATA_DIR)]
    data_dir: PathBuf,
}

impl Args {
    pub fn resolve(&self) -> anyhow::Result<Target> {
        Target::find(&self.url, &self.api_key, &self.data_dir)
    }
}

pub struct Target {
    pub url: Url,
    pub api_key: String,
    http: reqwest::Client,
}

impl Target {
    /// What the flags leave out is looked for in the data directory.
    pub fn find(url: &Option<String>, api_key: &Option<String>, data_dir: &Path) -> anyhow::Result<Self> {
        let setting = |flag, file| match given(flag) {
            Some(text) => Ok(Some(text.to_owned())),
            None => secrets::read(data_dir, file).map_err(|error| anyhow!("{error:#}; give --{file}")),
        };
        let url = parse_url(setting(url, URL_FILE)?.as_deref().unwrap_or(DEFAULT_URL))?;
        let api_key = setting(api_key, secrets::API_KEY_FILE)?.with_context(|| {
            format!(
                "there is no API key in {}; give --api-key, or the gateway's --data-dir",
                data_dir.display()
            )
        })?;
        // SEQGATE_API_KEY may list several keys for `serve`, while they are being rotated.
        let api_key = api_key.split(',').next().unwrap_or_default().trim().to_owned();
        Ok(Self { http: http_client(&url)?, url, api_key })
    }

    /// The address to show, without any password that it holds.
    pub fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }

    /// Fails at once, and says what to do, where the SDK would keep trying a wrong address.
    pub async fn check(&self) -> anyhow::Result<()> {
        self.get("healthz").await.map(drop)
    }

    pub async fn get(&self, path: &str) -> anyhow::Result<Response> {
        self.send(self.request(Method::GET, path)).await
    }

    pub async fn post(&self, path: &str, body: &serde_json::Value) -> anyhow::Result<Response> {
        self.send(self.request(Method::POST, path).json(body)).await
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let url = format!("{}/{path}", self.url.as_str().trim_end_matches('/'));
        self.http.request(method, url).bearer_auth(&self.api_key)
    }

    async fn send(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        let response = request.send().await.map_err(|error| {
            let error = anyhow!(error.without_url());
            anyhow!(
                "cannot reach {}: {}; start the gateway, or give --url",
                self.origin(),
                error.root_cause()
            )
        })?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        match response.json::<Problem>().await {
            Ok(problem) if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
                bail!("{}; check --api-key", problem.detail)
            }
            Ok(problem) => bail!("{} answered {status}: {}", self.origin(), problem.detail),
            Err(_) => bail!("{} answered {status}; check that --url names a running gateway", self.origin()),
        }
    }
}

/// Also takes what people paste: the `--listen` address, or a `ws://` URL.
fn parse_url(text: &str) -> anyhow::Result<Url> {
    let text = match text.split_once("://") {
        None => format!("http://{text}"),
        Some(("ws", rest)) => format!("http://{rest}"),
        Some(("wss", rest)) => format!("https://{rest}"),
        Some(_) => text.to_owned(),
    };
    let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.with_context(|| format!("--url must look like {DEFAULT_URL}"))
}

fn http_client(url: &Url) -> anyhow::Result<reqwest::Client> {
    let mut builder = crate::outbound::client().timeout(TIMEOUT).redirect(reqwest::redirect::Policy::none());
    if url.scheme() == "http" {
        // Plain HTTP must work on a machine that has no CA certificates.
        builder = builder.tls_certs_only([]);
    }
    if matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")) {
        builder = builder.no_proxy();
    }
    builder.build().context("cannot set up HTTP")
}
