//! A client's use of its position store. Acks come from any task, and may outlive their subscription, so
//! all saves for one channel pass through one bookmark, which lets no late ack undo a newer one.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, Mutex, PoisonError, Weak},
};

use seqgate_protocol::Channel;

use crate::{Error, Position, PositionStore};

/// Orders a channel's deliveries. Unlike a seq, it still rises across a reset or a new subscription.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Turn {
    pub subscription: u64,
    pub delivery: u64,
}

pub(crate) struct Bookmarks {
    store: Arc<dyn PositionStore>,
    in_use: Mutex<HashMap<Channel, Weak<Bookmark>>>,
}

impl Bookmarks {
    pub fn new(store: impl PositionStore) -> Self {
        Self { store: Arc::new(store), in_use: Mutex::default() }
    }

    /// `user` is the same in every call, as a client serves one user.
    pub fn open(&self, user: Option<String>, channel: &Channel) -> Arc<Bookmark> {
        let mut in_use = self.in_use.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(bookmark) = in_use.get(channel).and_then(Weak::upgrade) {
            return bookmark;
        }
        let (store, channel) = (self.store.clone(), channel.clone());
        let bookmark = Arc::new(Bookmark { store, user, channel, latest: Mutex::default() });
        in_use.retain(|_, bookmark| bookmark.strong_count() > 0);
        in_use.insert(bookmark.channel.clone(), Arc::downgrade(&bookmark));
        bookmark
    }
}

pub(crate) struct Bookmark {
    store: Arc<dyn PositionStore>,
    user: Option<String>,
    channel: Channel,
    latest: Mutex<Turn>,
}

impl Bookmark {
    /// Waits for a save that is under way, as one is when the last subscription's task was aborted in `ack`.
    pub fn load(&self) -> io::Result<Option<Position>> {
        let _latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        self.store.load(self.user.as_deref(), &self.channel)
    }

    pub fn save(&self, turn: Turn, position: Position) -> io::Result<()> {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        if turn <= *latest {
            return Ok(());
        }
        *latest = turn;
        self.store.save(self.user.as_deref(), &self.channel, position)
    }
}

/// Runs a store's work where it may block. Once begun, it is finished even if the caller is cancelled.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T, Error> {
    let done = tokio::task::spawn_blocking(work).await;
    done.unwrap_or_else(|panic| Err(io::Error::other(panic))).map_err(|error| Error::Store(error.into()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::FileStore;

    #[test]
    fn a_late_ack_does_not_undo_a_newer_one_even_from_an_earlier_subscription() {
        let directory = tempfile::tempdir().unwrap();
        let bookmarks = Bookmarks::new(FileStore::new(directory.path()));
        let [first, second] = [(); 2].map(|()| bookmarks.open(None, &"news".parse().unwrap()));
        let saved_after = |bookmark: &Bookmark, subscription, delivery, seq| {
            bookmark.save(Turn { subscription, delivery }, Position::new(seq, None)).unwrap();
            second.load().unwrap().unwrap().seq
        };
        assert_eq!(saved_after(&first, 0, 5, 4), 4);
        assert_eq!(saved_after(&first, 0, 3, 2), 4);
        assert_eq!(saved_after(&second, 1, 4, 7), 7);
        assert_eq!(saved_after(&first, 0, 6, 5), 7);
        // A reset is a later delivery with a lower seq.
        assert_eq!(saved_after(&second, 1, 5, 0), 0);
    }
}
