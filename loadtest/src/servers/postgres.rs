//! A private Postgres cluster with the default durability settings.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Signal, geteuid};
use sqlx::{Connection, PgConnection};

use super::{Process, free_port};

/// Postgres refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Postgres {
    pub process: Process,
    pub port: u16,
}

impl Postgres {
    /// `dir` comes from `scratch_dir`. Each of `settings` is `name=value`.
    pub async fn start(dir: &Path, settings: &[&str]) -> Result<Self> {
        let bin = bin_dir()?;
        let port = free_port()?;
        let data = dir.join(format!("postgres-{port}"));
        std::fs::create_dir(&data)?;
        if geteuid().is_root() {
            std::os::unix::fs::chown(&data, Some(NOBODY), Some(NOBODY))?;
        }

        let mut initdb = command(&bin.join("initdb"), &data);
        initdb.args(["--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync"]);
        let output =
            tokio::task::spawn_blocking(move || initdb.output()).await?.context("cannot run initdb")?;
        ensure!(output.status.success(), "initdb failed: {}", String::from_utf8_lossy(&output.stderr).trim());

        let mut server = command(&bin.join("postgres"), &data);
        server.args(["-h", "127.0.0.1", "-p", &port.to_string(), "-k", ""]);
        for setting in ["max_connections=200"].iter().chain(settings) {
            server.args(["-c", setting]);
        }
        // SIGQUIT is the immediate shutdown, which still frees the shared memory.
        let process = Process::spawn("postgres", server, dir)?.ending_with(Signal::QUIT);
        let mut postgres = Self { process, port };
        postgres.ready().await?;
        Ok(postgres)
    }

    pub fn url(&self) -> String {
        Self::url_at(self.port)
    }

    /// The URL through a proxy on `port`.
    pub fn url_at(port: u16) -> String {
        format!("postgres://postgres@127.0.0.1:{port}/postgres?sslmode=disable")
    }

    /// Starts it again after a kill, and waits out crash recovery.
    pub async fn restart(&mut self) -> Result<()> {
        // It refuses to start while a killed backend still holds the old shared memory.
        for _ in 0..5 {
            self.process.respawn()?;
            if self.ready().await.is_ok() {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        self.ready().await
    }

    async fn ready(&mut self) -> Result<()> {
        let url = &self.url();
        self.process
            .wait_until(|| async move {
                match PgConnection::connect(url).await {
                    Ok(connection) => connection.close().await.is_ok(),
                    Err(_) => false,
                }
            })
            .await
    }
}

fn command(program: &Path, data: &Path) -> Command {
    let mut command = Command::new(program);
    command.arg("-D").arg(data).current_dir(data);
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

/// On PATH, or else the newest version where Debian puts them.
fn bin_dir() -> Result<PathBuf> {
    let mut versions: Vec<u32> = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    versions.sort_unstable();
    let debian = versions.iter().rev().map(|version| format!("/usr/lib/postgresql/{version}/bin").into());
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
        .chain(debian)
        .find(|dir| dir.join("initdb").is_file() && dir.join("postgres").is_file())
        .context("Postgres is not installed: found no initdb on PATH or under /usr/lib/postgresql")
}
