//! Bounds the memory of listings, which a client may ask for and never read.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Any listing may grow to this size, which is about what a socket may hold.
const SMALL: usize = 128 << 10;
const LARGE: usize = 4 << 20;
const LARGE_AT_ONCE: usize = 12;

pub struct Budgets(Arc<Semaphore>);

impl Default for Budgets {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(LARGE_AT_ONCE)))
    }
}

impl Budgets {
    pub fn one(&self) -> Budget {
        Budget { places: self.0.clone(), place: None, bytes: 0 }
    }
}

/// One listing's share. It must live until the listing has been written out.
pub struct Budget {
    places: Arc<Semaphore>,
    place: Option<OwnedSemaphorePermit>,
    bytes: usize,
}

impl Budget {
    pub fn spend(&mut self, bytes: usize) {
        self.bytes += bytes;
    }

    pub fn spent(&self) -> usize {
        self.bytes
    }

    /// Nobody is refused: when the large places are taken, pages are only shorter.
    pub fn allows_more(&mut self) -> bool {
        if self.bytes >= SMALL && self.place.is_none() {
            self.place = self.places.clone().try_acquire_owned().ok();
        }
        self.bytes < if self.place.is_some() { LARGE } else { SMALL }
    }
}
