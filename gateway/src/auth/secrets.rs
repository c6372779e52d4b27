//! The API key and JWT secret: given by flags, or generated once into the data directory.

use std::{
    fs,
    io::{ErrorKind, Write},
    path::Path,
};

use anyhow::Context;
use rand::{Rng, distr::Alphanumeric};

use crate::settings::{AuthSettings, given};

pub const API_KEY_FILE: &str = "api-key";
pub const JWT_SECRET_FILE: &str = "jwt-secret";

pub struct Secrets {
    pub api_keys: Vec<String>,
    pub jwt_secret: Option<String>,
}

pub fn load_or_generate(settings: &AuthSettings, data_dir: &Path) -> anyhow::Result<Secrets> {
    let mut api_keys: Vec<String> = settings.api_key.iter().map(|key| key.trim().to_owned()).collect();
    api_keys.retain(|key| !key.is_empty());
    if api_keys.is_empty() {
        api_keys.push(stored(data_dir, API_KEY_FILE)?);
    }
    // With an identity provider, a secret that nobody asked for would be a second way in.
    let has_provider = given(&settings.jwt_public_key).or(given(&settings.jwks_url)).is_some();
    let jwt_secret = match given(&settings.jwt_secret) {
        Some(secret) => Some(secret.to_owned()),
        None if has_provider => None,
        None => Some(stored(data_dir, JWT_SECRET_FILE)?),
    };
    Ok(Secrets { api_keys, jwt_secret })
}

/// Reads a file that the server keeps in its data directory.
pub fn read(data_dir: &Path, name: &str) -> anyhow::Result<Option<String>> {
    let path = data_dir.join(name);
    match fs::read_to_string(&path) {
        Ok(text) => {
            Ok(Some(text.trim_start_matches('\u{feff}').trim().to_owned()).filter(|text| !text.is_empty()))
        }
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot read {}", path.display())),
    }
}

/// Creates the data directory for its owner alone, since it holds secrets and events.
pub fn create_data_dir(data_dir: &Path) -> anyhow::Result<()> {
    let mut folder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
    folder
        .recursive(true)
        .create(data_dir)
        .with_context(|| format!("cannot create {}; choose another --data-dir", data_dir.display()))
}

fn stored(data_dir: &Path, name: &str) -> anyhow::Result<String> {
    if let Some(secret) = read(data_dir, name)? {
        return Ok(secret);
    }
    create_data_dir(data_dir)?;
    let path = data_dir.join(name);
    let failed = || format!("cannot write {}; choose another --data-dir", path.display());
    // A temporary file is private to its owner. Of two nodes that start together, one's file wins whole.
    let mut file = tempfile::NamedTempFile::new_in(data_dir).with_context(failed)?;
    let secret: Vec<u8> = rand::rng().sample_iter(Alphanumeric).take(43).collect();
    file.write_all(&secret).and_then(|()| file.as_file().sync_all()).with_context(failed)?;
    match file.persist_noclobber(&path) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => {
            Err(failure.error).with_context(failed)
        }
        _ => read(data_dir, name)?
            .with_context(|| format!("{} is empty; delete it to have it generated", path.display())),
    }
}
