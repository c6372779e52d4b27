//! A whole private deployment: gateway nodes with their store and Redis, and proxies on the links if asked.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use tempfile::TempDir;

use super::{Gateway, GatewayConfig, Postgres, Proxy, Redis, scratch_dir};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Store {
    /// One node on SQLite
    Embedded,
    /// Nodes that share Postgres and Redis
    Postgres,
    /// Nodes that share Postgres, with no Redis
    PostgresOnly,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Private servers")]
pub struct ClusterArgs {
    /// Start this seqgate binary, and the servers that it needs, on loopback
    #[arg(long, value_name = "PATH")]
    pub gateway_bin: Option<PathBuf>,
    #[arg(long, value_enum, default_value = "embedded", requires = "gateway_bin")]
    pub store: Store,
    /// How many nodes [default: 1 on the embedded store, else 2]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=8), requires = "gateway_bin")]
    nodes: Option<u8>,
    /// A flag for every node, such as --gateway-flag=--retention=1m. Repeatable
    #[arg(long, value_name = "FLAG", allow_hyphen_values = true, requires = "gateway_bin")]
    gateway_flag: Vec<String>,
    /// Copy the servers' logs to this directory at the end
    #[arg(long, value_name = "DIR", requires = "gateway_bin")]
    keep_logs: Option<PathBuf>,
}

impl ClusterArgs {
    pub fn nodes(&self) -> usize {
        self.nodes.map_or(if self.store == Store::Embedded { 1 } else { 2 }, usize::from)
    }
}

pub struct Node {
    pub gateway: Gateway,
    pub postgres_link: Option<Proxy>,
    pub redis_link: Option<Proxy>,
    pub client_link: Option<Proxy>,
}

/// Fields drop in order: the nodes before their servers, and the directory last.
pub struct Cluster {
    pub nodes: Vec<Node>,
    pub postgres: Option<Postgres>,
    pub redis: Option<Redis>,
    pub api_key: String,
    keep_logs: Option<PathBuf>,
    dir: TempDir,
}

impl Cluster {
    /// Each of `defaults` is `--flag=value`, and gives way to the user's own flag of that name.
    pub async fn start(args: &ClusterArgs, defaults: &[String], proxied: bool) -> Result<Self> {
        let Some(bin) = &args.gateway_bin else { anyhow::bail!("this needs --gateway-bin") };
        ensure!(args.store != Store::Embedded || args.nodes() == 1, "the embedded store takes only one node");
        let mut config = GatewayConfig::new(bin);
        let is_given = |flag: &str| {
            args.gateway_flag.iter().any(|given| given.split('=').next() == flag.split('=').next())
        };
        config.flags =
            defaults.iter().filter(|flag| !is_given(flag)).chain(&args.gateway_flag).cloned().collect();
        if let Some(logs) = &args.keep_logs {
            std::fs::create_dir_all(logs)?;
        }

        let mut cluster = Self {
            nodes: Vec::new(),
            postgres: None,
            redis: None,
            api_key: config.api_key.clone(),
            keep_logs: args.keep_logs.clone(),
            dir: scratch_dir()?,
        };
        let dir = cluster.dir.path();
        if args.store != Store::Embedded {
            // Frequent checkpoints keep Postgres's own crash recovery, and so a chaos run, short.
            let settings: &[&str] = if proxied { &["checkpoint_timeout=30s"] } else { &[] };
            cluster.postgres = Some(Postgres::start(dir, settings).await?);
        }
        if args.store == Store::Postgres {
            // Redis writes this file before it answers, so killing it loses no confirmed stream entry.
            cluster.redis = Some(Redis::start(dir, &["--appendonly", "yes", "--appendfsync", "no"]).await?);
        }

        let link = |port: Option<u16>| port.filter(|_| proxied).map(Proxy::start).transpose();
        let through = |link: &Option<Proxy>, port: Option<u16>| link.as_ref().map(|it| it.port).or(port);
        let postgres_port = cluster.postgres.as_ref().map(|postgres| postgres.port);
        let redis_port = cluster.redis.as_ref().map(|redis| redis.port);
        for number in 1..=args.nodes() {
            let (postgres_link, redis_link) = (link(postgres_port)?, link(redis_port)?);
            config.database_url = through(&postgres_link, postgres_port).map(Postgres::url_at);
            config.redis_url = through(&redis_link, redis_port).map(Redis::url_at);
            let gateway = Gateway::start(dir, &format!("node-{number}"), &config).await?;
            let client_link = link(Some(gateway.port))?;
            cluster.nodes.push(Node { gateway, postgres_link, redis_link, client_link });
        }
        Ok(cluster)
    }

    /// The other nodes cover for one that has crashed, so nothing else would show it.
    pub fn ensure_running(&mut self) -> Result<()> {
        self.nodes.iter_mut().try_for_each(|node| node.gateway.process.ensure_running())
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let Some(logs) = &self.keep_logs else { return };
        for entry in std::fs::read_dir(self.dir.path()).into_iter().flatten().flatten() {
            if entry.path().extension().is_some_and(|extension| extension == "log")
                && let Err(error) = std::fs::copy(entry.path(), logs.join(entry.file_name()))
            {
                eprintln!("cannot keep {}: {error}", entry.file_name().display());
            }
        }
    }
}
