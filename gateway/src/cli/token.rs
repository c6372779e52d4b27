//! `seqgate token`: signs a user's token with the gateway's secret.

use std::{path::PathBuf, time::Duration};

use anyhow::Context;

use crate::{
    auth::{self, Grant, secrets},
    settings::{DEFAULT_DATA_DIR, duration, given},
};

#[derive(clap::Args)]
pub struct Args {
    /// The token's `sub`. It may read the channel user:<USER>
    #[arg(long)]
    user: String,
    /// Another channel that it may read: a name, or a prefix ending in * (repeatable)
    #[arg(long, value_name = "PATTERN")]
    channel: Vec<String>,
    /// A channel that it may publish to (repeatable)
    #[arg(long, value_name = "PATTERN")]
    publish: Vec<String>,
    /// How long it is valid
    #[arg(long, default_value = "1h", value_parser = duration)]
    ttl: Duration,
    /// The gateway's secret [default: the one in --data-dir]
    #[arg(long, env = "SEQGATE_JWT_SECRET", hide_env_values = true)]
    jwt_secret: Option<String>,
    /// The token's `aud`
    #[arg(long, env = "SEQGATE_JWT_AUDIENCE")]
    jwt_audience: Option<String>,
    /// The token's `iss`
    #[arg(long, env = "SEQGATE_JWT_ISSUER")]
    jwt_issuer: Option<String>,
    /// Have the gateway at this URL sign it, instead of using a secret
    #[arg(long, env = "SEQGATE_URL")]
    url: Option<String>,
    /// The API key for --url [default: the one in --data-dir]
    #[arg(long, env = "SEQGATE_API_KEY", hide_env_values = true)]
    api_key: Option<String>,
    /// The gateway's data directory
    #[arg(long, env = "SEQGATE_DATA_DIR", default_value = DEFAULT_DATA_DIR)]
    data_dir: PathBuf,
}

pub async fn run(args: &Args) -> anyhow::Result<()> {
    let token = match (given(&args.jwt_secret), given(&args.url)) {
        (Some(secret), _) => sign(args, secret)?,
        (None, Some(url)) => ask(args, url).await?,
        (None, None) => {
            let missing = || {
                format!(
                    "{} holds no JWT secret; start the gateway there first, or give --jwt-secret or --url",
                    args.data_dir.display()
                )
            };
            sign(args, &secrets::read(&args.data_dir, secrets::JWT_SECRET_FILE)?.with_context(missing)?)?
        }
    };
    super::print(&token);
    Ok(())
}

fn sign(args: &Args, secret: &str) -> anyhow::Result<String> {
    let (audience, issuer) = (given(&args.jwt_audience), given(&args.jwt_issuer));
    let grant = Grant {
        user: &args.user,
        channels: &args.channel,
        publish: &args.publish,
        ttl: args.ttl,
        audience,
        issuer,
    };
    Ok(auth::issue(secret, &grant)?.0)
}

async fn ask(args: &Args, url: &str) -> anyhow::Result<String> {
    let key = match given(&args.api_key).and_then(|keys| keys.split(',').next()) {
        Some(key) => key.to_owned(),
        None => secrets::read(&args.data_dir, secrets::API_KEY_FILE)?.context("--url needs --api-key")?,
    };
    let body = serde_json::json!({ "user": args.user, "channels": args.channel, "publish": args.publish, "ttl": args.ttl.as_secs() });
    let http = crate::outbound::client().timeout(Duration::from_secs(10)).build()?;
    let answer = http
        .post(format!("{}/admin/tokens", url.trim_end_matches('/')))
        .bearer_auth(key)
        .json(&body)
        .send()
        .await;
    let answer =
        answer.map_err(reqwest::Error::without_url).context("cannot reach the gateway; check --url")?;
    let answer: serde_json::Value =
        answer.json().await.ok().context("what answers at --url is not a seqgate")?;
    let refusal =
        || format!("the gateway refused: {}", answer["detail"].as_str().unwrap_or("it gave no reason"));
    answer["token"].as_str().map(Into::into).with_context(refusal)
}
