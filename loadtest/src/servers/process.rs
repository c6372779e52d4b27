//! A child process that can be signalled and restarted, and that never outlives its handle.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};
use tokio::net::TcpStream;

use super::usage::{Usage, tree};

const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(10);

pub struct Process {
    name: String,
    command: Command,
    child: Child,
    log: PathBuf,
    farewell: Signal,
}

impl Process {
    /// Output goes to `<dir>/<name>.log`.
    pub fn spawn(name: &str, mut command: Command, dir: &Path) -> Result<Self> {
        let log = dir.join(format!("{name}.log"));
        let file = File::options().create(true).append(true).open(&log)?;
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file);
        let child =
            command.spawn().with_context(|| format!("cannot run {}", command.get_program().display()))?;
        Ok(Self { name: name.to_owned(), command, child, log, farewell: Signal::KILL })
    }

    /// For a server that must release something: on drop it gets this signal and two seconds, then SIGKILL.
    pub fn ending_with(mut self, signal: Signal) -> Self {
        self.farewell = signal;
        self
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Of this process and all its descendants.
    pub fn usage(&self) -> Usage {
        Usage::of_tree(self.pid())
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once the child is reaped, its id may name someone else's process.
        if self.is_running() {
            send(self.pid(), signal);
        }
    }

    /// SIGKILL for the process and its descendants.
    pub fn kill(&mut self) {
        if self.is_running() {
            // Stopped first, so that it forks nothing that the list would miss.
            send(self.pid(), Signal::STOP);
            for pid in tree(self.pid()).into_iter().rev() {
                send(pid, Signal::KILL);
            }
        }
        let _ = self.child.wait();
    }

    /// SIGTERM, then waits for the exit.
    pub async fn terminate(&mut self) -> Result<()> {
        self.signal(Signal::TERM);
        let started = Instant::now();
        while self.is_running() {
            if started.elapsed() > PATIENCE {
                bail!("{} ignored SIGTERM for {PATIENCE:?}", self.name);
            }
            tokio::time::sleep(POLL).await;
        }
        Ok(())
    }

    /// Runs the same command again, after killing what is left of the last run.
    pub fn respawn(&mut self) -> Result<()> {
        self.kill();
        self.child = self.command.spawn().with_context(|| format!("cannot restart {}", self.name))?;
        Ok(())
    }

    /// Fails, quoting the log, if the process has ended.
    pub fn ensure_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => bail!("{} ended ({status}). Its log ends:\n{}", self.name, self.log_tail()),
            None => Ok(()),
        }
    }

    /// Polls `probe` until it passes, the process ends or a minute is over.
    pub async fn wait_until<F: Future<Output = bool>>(&mut self, probe: impl Fn() -> F) -> Result<()> {
        let started = Instant::now();
        loop {
            let passed = tokio::time::timeout(Duration::from_secs(5), probe()).await.unwrap_or(false);
            self.ensure_running()?;
            if passed {
                return Ok(());
            }
            if started.elapsed() > PATIENCE {
                bail!("{} was not ready in {PATIENCE:?}. Its log ends:\n{}", self.name, self.log_tail());
            }
            tokio::time::sleep(POLL * 2).await;
        }
    }

    pub async fn wait_for_port(&mut self, port: u16) -> Result<()> {
        self.wait_until(|| async move { TcpStream::connect(("127.0.0.1", port)).await.is_ok() }).await
    }

    fn log_tail(&self) -> String {
        let log = std::fs::read(&self.log).unwrap_or_default();
        String::from_utf8_lossy(&log[log.len().saturating_sub(1500)..]).trim().to_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.farewell != Signal::KILL {
            self.signal(self.farewell);
            let started = Instant::now();
            while self.is_running() && started.elapsed() < Duration::from_secs(2) {
                std::thread::sleep(POLL);
            }
        }
        self.kill();
    }
}

fn send(pid: u32, signal: Signal) {
    if let Some(pid) = i32::try_from(pid).ok().and_then(Pid::from_raw) {
        // It fails only when the process has just gone.
        let _ = kill_process(pid, signal);
    }
}
