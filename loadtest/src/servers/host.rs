//! What servers need from the machine: ports, a directory and descriptors.

use std::collections::BTreeSet;
use std::fs::Permissions;
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tempfile::TempDir;

/// A loopback port below the ephemeral range, so that no outgoing connection takes it while its server restarts.
pub fn free_port() -> Result<u16> {
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    let mut given = GIVEN.lock().unwrap_or_else(PoisonError::into_inner);
    (0..200)
        .map(|_| rand::random_range(12_000..32_000))
        .find(|&port| given.insert(port) && TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
        .context("found no free port on 127.0.0.1")
}

/// Others may pass through it, because Postgres runs as another user when we are root.
pub fn scratch_dir() -> Result<TempDir> {
    let dir = TempDir::with_prefix("loadtest-").context("cannot create a temporary directory")?;
    std::fs::set_permissions(dir.path(), Permissions::from_mode(0o711))?;
    Ok(dir)
}

/// Best effort: a limit that stays too low shows up later as a failure to connect.
pub fn raise_open_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
