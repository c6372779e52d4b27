//! `seqgate token`: signs a user's token with the gateway's secret.

use std::{path::PathBuf, time::Duration};

use anyhow::Context;

use super::target::Target;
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
        (None, Some(_)) => ask(args).await?,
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

async fn ask(args: &Args) -> anyhow::Result<String> {
    let gateway = Target::find(&args.url, &args.api_key, &args.data_dir)?;
    let Args { user, channel, publish, ttl, .. } = args;
    let grant =
        serde_json::json!({ "user": user, "channels": channel, "publish": publish, "ttl": ttl.as_secs() });
    let answer: Option<serde_json::Value> = gateway.post("admin/tokens", &grant).await?.json().await.ok();
    let token = answer.as_ref().and_then(|answer| answer["token"].as_str());
    token.map(Into::into).context("what answers at --url is not a seqgate")
}
