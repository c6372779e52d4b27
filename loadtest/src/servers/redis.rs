//! A private Redis server.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::{Process, free_port};

pub struct Redis {
    pub process: Process,
    pub port: u16,
}

impl Redis {
    /// It keeps nothing on disk unless `flags`, such as `["--appendonly", "yes"]`, say so.
    pub async fn start(dir: &Path, flags: &[&str]) -> Result<Self> {
        let port = free_port()?;
        let data = dir.join(format!("redis-{port}"));
        std::fs::create_dir(&data)?;
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
        command.arg("--dir").arg(data).args(flags);
        let mut redis = Self { process: Process::spawn("redis", command, dir)?, port };
        redis.ready().await?;
        Ok(redis)
    }

    pub fn url(&self) -> String {
        Self::url_at(self.port)
    }

    /// The URL through a proxy on `port`.
    pub fn url_at(port: u16) -> String {
        format!("redis://127.0.0.1:{port}")
    }

    pub async fn restart(&mut self) -> Result<()> {
        self.process.respawn()?;
        self.ready().await
    }

    async fn ready(&mut self) -> Result<()> {
        let client = &redis::Client::open(self.url())?;
        self.process
            .wait_until(|| async move {
                let Ok(mut connection) = client.get_multiplexed_async_connection().await else {
                    return false;
                };
                // Unlike PING, this fails for as long as the data is being loaded.
                redis::cmd("DBSIZE").exec_async(&mut connection).await.is_ok()
            })
            .await
    }
}
