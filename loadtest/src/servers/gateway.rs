//! A gateway node on a fixed loopback port.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::{Process, free_port};

/// Nodes that share a database are started from clones of one config, so that they share its secrets.
#[derive(Clone)]
pub struct GatewayConfig {
    pub bin: PathBuf,
    pub api_key: String,
    pub jwt_secret: String,
    /// Without one, the node uses the embedded store.
    pub database_url: Option<String>,
    pub redis_url: Option<String>,
    pub flags: Vec<String>,
}

impl GatewayConfig {
    pub fn new(bin: &Path) -> Self {
        let secret = || format!("{:032x}", rand::random::<u128>());
        Self {
            bin: bin.to_owned(),
            api_key: secret(),
            jwt_secret: secret(),
            database_url: None,
            redis_url: None,
            flags: Vec::new(),
        }
    }
}

pub struct Gateway {
    pub process: Process,
    pub port: u16,
    pub data_dir: PathBuf,
}

impl Gateway {
    /// Its data goes to `<dir>/<name>` and its log to `<dir>/<name>.log`.
    pub async fn start(dir: &Path, name: &str, config: &GatewayConfig) -> Result<Self> {
        let port = free_port()?;
        let data_dir = dir.join(name);
        let mut command = Command::new(&config.bin);
        // An inherited variable could point this node at a real database.
        for (variable, _) in std::env::vars_os() {
            if variable.as_encoded_bytes().starts_with(b"SEQGATE_") {
                command.env_remove(variable);
            }
        }
        command.env("SEQGATE_API_KEY", &config.api_key).env("SEQGATE_JWT_SECRET", &config.jwt_secret);
        command.envs(config.database_url.iter().map(|url| ("SEQGATE_DATABASE_URL", url)));
        command.envs(config.redis_url.iter().map(|url| ("SEQGATE_REDIS_URL", url)));
        command.args(["serve", "--listen", &format!("127.0.0.1:{port}"), "--node-name", name]);
        command.arg("--data-dir").arg(&data_dir).args(&config.flags);
        let mut gateway = Self { process: Process::spawn(name, command, dir)?, port, data_dir };
        gateway.ready().await?;
        Ok(gateway)
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// Kills it if it still runs, and starts it on the same port and data.
    pub async fn restart(&mut self) -> Result<()> {
        self.process.respawn()?;
        self.ready().await
    }

    async fn ready(&mut self) -> Result<()> {
        let http = &reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
        let url = &format!("{}/readyz", self.url());
        self.process
            .wait_until(|| async move { http.get(url).send().await.is_ok_and(|r| r.status().is_success()) })
            .await
    }
}
