//! How far an app has got in a channel, and where that is kept between runs.

use std::{
    fs,
    io::{self, Write},
    path::PathBuf,
};

use seqgate_protocol::{Channel, Mark};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// The last event that was handled. Its mark lets the gateway notice that the seq now names another event.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Position {
    /// 0 is before the first event.
    pub seq: u64,
    /// `None` at 0, after a gap, and for a bare seq.
    pub mark: Option<Mark>,
}

impl Position {
    /// A position that the app has kept itself.
    pub fn new(seq: u64, mark: Option<Mark>) -> Self {
        Self { seq, mark }
    }
}

/// Keeps positions between runs. `user` is `None` for an API key. The methods may block.
pub trait PositionStore: Send + Sync + 'static {
    /// The position that was saved last, if any.
    fn load(&self, user: Option<&str>, channel: &Channel) -> io::Result<Option<Position>>;

    /// Replaces the position. After a reset it may be lower than the one before.
    fn save(&self, user: Option<&str>, channel: &Channel, position: Position) -> io::Result<()>;
}

/// One small file for each user and channel, replaced atomically. Give each consumer its own directory.
#[derive(Debug, Clone)]
pub struct FileStore {
    directory: PathBuf,
}

impl FileStore {
    /// The directory is made at the first save.
    pub fn new(directory: impl Into<PathBuf>) -> Self {
        Self { directory: directory.into() }
    }

    /// Hashed, because names may hold `/`, be too long, or differ only in case.
    fn path(&self, user: Option<&str>, channel: &Channel) -> PathBuf {
        let key = serde_json::json!([user, channel]).to_string();
        let name: String = Sha256::digest(key).iter().map(|byte| format!("{byte:02x}")).collect();
        self.directory.join(name + ".json")
    }

    fn explain(&self, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("{}: {error}", self.directory.display()))
    }
}

impl PositionStore for FileStore {
    fn load(&self, user: Option<&str>, channel: &Channel) -> io::Result<Option<Position>> {
        match fs::read(self.path(user, channel)).and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)) {
            Ok(position) => Ok(Some(position)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(self.explain(error)),
        }
    }

    fn save(&self, user: Option<&str>, channel: &Channel, position: Position) -> io::Result<()> {
        let replace = || {
            fs::create_dir_all(&self.directory)?;
            let mut file = tempfile::NamedTempFile::new_in(&self.directory)?;
            file.write_all(&serde_json::to_vec(&position)?)?;
            // Otherwise a power cut could leave an empty file in place of the older position.
            file.as_file().sync_data()?;
            file.persist(self.path(user, channel))?;
            Ok(())
        };
        replace().map_err(|error| self.explain(error))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn positions_are_kept_apart_for_each_user_and_channel() {
        let directory = tempfile::tempdir().unwrap();
        let store = FileStore::new(directory.path().join("positions"));
        let long = "é".repeat(127);
        let keys =
            [(Some("a"), "b:c"), (Some("a:b"), "c"), (None, "c"), (Some("null"), "c"), (Some(".."), &long)];
        let position = |seq| Position::new(seq, "k3Jx9aQ2".parse().ok());
        for (seq, (user, channel)) in (1..).zip(keys) {
            assert_eq!(store.load(user, &channel.parse().unwrap()).unwrap(), None);
            store.save(user, &channel.parse().unwrap(), position(seq)).unwrap();
        }
        for (seq, (user, channel)) in (1..).zip(keys) {
            assert_eq!(store.load(user, &channel.parse().unwrap()).unwrap(), Some(position(seq)));
        }
    }

    #[test]
    fn a_damaged_file_is_an_error_that_names_the_directory() {
        let directory = tempfile::tempdir().unwrap();
        let (store, channel) = (FileStore::new(directory.path()), "news".parse().unwrap());
        fs::write(store.path(None, &channel), "{").unwrap();
        let message = store.load(None, &channel).unwrap_err().to_string();
        assert!(message.contains(directory.path().to_str().unwrap()), "{message}");
    }
}
