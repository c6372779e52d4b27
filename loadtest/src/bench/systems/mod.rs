//! The systems under test: how each is configured, started and spoken to.

mod centrifugo;
mod nats;
mod nchan;
mod seqgate;
mod token;

use std::ffi::OsStr;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use sqlx::{Connection, PgConnection};
use tempfile::TempDir;

use super::Args;
use super::load::{Ledger, Load, Protocol};
use crate::servers::{Gateway, Postgres, Process, Redis, Usage, scratch_dir};
pub use seqgate::Seqgate;

/// A slow seqgate must give a figure, not a time-out.
const SEQGATE_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SystemName {
    Embedded,
    Postgres,
    Centrifugo,
    CentrifugoPostgres,
    Nats,
    NatsFsync,
    Nchan,
}

impl SystemName {
    pub fn is_seqgate(self) -> bool {
        matches!(self, Self::Embedded | Self::Postgres)
    }

    /// Whether a confirmed event is on disk.
    pub fn is_durable(self) -> bool {
        !matches!(self, Self::Centrifugo | Self::Nats | Self::Nchan)
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Embedded => "seqgate, embedded",
            Self::Postgres => "seqgate, Postgres",
            Self::Centrifugo => "Centrifugo, memory",
            Self::CentrifugoPostgres => "Centrifugo, Postgres",
            Self::Nats => "NATS",
            Self::NatsFsync => "NATS, fsync",
            Self::Nchan => "Nchan",
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Setup {
    pub version: String,
    pub settings: String,
}

/// The process that holds the clients' sockets.
pub enum Server {
    Gateway(Gateway, Seqgate),
    Peer(Process),
}

impl Server {
    pub fn process(&mut self) -> &mut Process {
        match self {
            Self::Gateway(Gateway { process, .. }, _) | Self::Peer(process) => process,
        }
    }

    pub fn ensure_running(&mut self) -> Result<()> {
        self.process().ensure_running()
    }
}

struct Started {
    server: Server,
    protocol: Arc<dyn Protocol>,
    setup: Setup,
}

/// A running system with an empty store. Its fields are in the order in which they must end.
pub struct System {
    pub name: SystemName,
    pub load: Load,
    pub setup: Setup,
    pub server: Server,
    redis: Option<Redis>,
    postgres: Option<Postgres>,
    _dir: TempDir,
}

impl System {
    pub async fn start(name: SystemName, args: &Args, postgres_settings: &[&str]) -> Result<Self> {
        let scratch = scratch_dir()?;
        let dir = scratch.path();
        let (mut postgres, mut redis) = (None, None);
        if matches!(name, SystemName::Postgres | SystemName::CentrifugoPostgres) {
            let chosen = args.postgres_setting.iter().map(String::as_str);
            let settings: Vec<&str> = postgres_settings.iter().copied().chain(chosen).collect();
            postgres = Some(Postgres::start(dir, &settings).await?);
        }
        if name == SystemName::Postgres {
            redis = Some(Redis::start(dir, &[]).await?);
        }
        let database_url = postgres.as_ref().map(Postgres::url);
        let Started { server, protocol, setup } = match name {
            SystemName::Embedded | SystemName::Postgres => {
                seqgate::start(dir, args, database_url, redis.as_ref().map(Redis::url)).await?
            }
            SystemName::Centrifugo | SystemName::CentrifugoPostgres => {
                centrifugo::start(dir, args, database_url).await?
            }
            SystemName::Nats | SystemName::NatsFsync => nats::start(dir, args, name.is_durable()).await?,
            SystemName::Nchan => nchan::start(dir, args).await?,
        };
        let patience = if name.is_seqgate() { SEQGATE_PATIENCE } else { args.peer_timeout };
        let load =
            Load { protocol, ledger: Arc::new(Ledger::new(super::workloads::most_users(args))), patience };
        let mut system = Self { name, load, setup, server, redis, postgres, _dir: scratch };
        system.describe_stores(args).await?;
        Ok(system)
    }

    async fn describe_stores(&mut self, args: &Args) -> Result<()> {
        if self.postgres.is_some() {
            let query = sqlx::query_scalar("select split_part(current_setting('server_version'), ' ', 1)");
            let version: String = query.fetch_one(&mut self.database().await?).await?;
            self.setup.version += &format!(", Postgres {version}");
            self.setup.settings += "; Postgres with its defaults";
            for setting in &args.postgres_setting {
                self.setup.settings += &format!(", `{setting}`");
            }
        }
        if self.redis.is_some() {
            self.setup.version += &format!(", Redis {}", version_of("redis-server", "--version")?);
            self.setup.settings += "; Redis without persistence";
        }
        Ok(())
    }

    /// Of the server, and of the Postgres and Redis behind it.
    pub fn usage(&mut self) -> (Usage, Usage) {
        let postgres = self.postgres.iter().map(|postgres| postgres.process.usage());
        let stores = postgres.chain(self.redis.iter().map(|redis| redis.process.usage())).sum();
        (self.server.process().usage(), stores)
    }

    pub fn gateway(&mut self) -> Result<(&mut Gateway, &Seqgate)> {
        match &mut self.server {
            Server::Gateway(gateway, driver) => Ok((gateway, driver)),
            Server::Peer(_) => bail!("this workload is for seqgate alone"),
        }
    }

    pub async fn database(&self) -> Result<PgConnection> {
        let postgres = self.postgres.as_ref().context("this workload needs Postgres")?;
        Ok(PgConnection::connect(&postgres.url()).await?)
    }
}

/// The first dotted number that the program prints.
fn version_of(program: impl AsRef<OsStr>, flag: &str) -> Result<String> {
    let name = program.as_ref().display();
    let output = Command::new(&program).arg(flag).output().with_context(|| format!("cannot run {name}"))?;
    let text = [output.stdout, output.stderr].concat();
    let text = String::from_utf8_lossy(&text);
    let version = text.split(|c: char| !c.is_ascii_digit() && c != '.').find(|word| word.contains('.'));
    Ok(version.with_context(|| format!("`{name} {flag}` printed no version"))?.to_owned())
}
