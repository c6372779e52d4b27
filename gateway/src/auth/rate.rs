//! Token buckets that hold one second's worth.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{AuthError, Principal};
use crate::settings::Limits;

/// What a request costs beside its bodies: about the work of a page of this size.
const REQUEST_BYTES: usize = 32 << 10;
const LONGEST_WAIT: Duration = Duration::from_secs(5);

pub struct Allowance {
    /// When all that has been spent is earned back.
    full_at: Instant,
}

impl Allowance {
    pub fn full() -> Self {
        Self { full_at: Instant::now() }
    }

    /// It may go into debt, so that a cost larger than the bucket can still be paid.
    pub fn spend(&mut self, cost: usize, rate: usize, now: Instant) {
        self.full_at = self.full_at.max(now) + Duration::from_secs_f64(cost as f64 / rate as f64);
    }

    /// How long until there is something to spend.
    pub fn debt(&self, now: Instant) -> Duration {
        self.full_at.saturating_duration_since(now + Duration::from_secs(1))
    }
}

/// An allowance for each user.
struct Allowances {
    rate: usize,
    users: Mutex<HashMap<Arc<str>, Allowance>>,
}

impl Allowances {
    /// A user who is in debt spends nothing unless it is `owed`, and is told how long that lasts.
    fn spend(&self, user: &Arc<str>, cost: usize, owed: bool) -> Result<(), Duration> {
        let (mut users, now) = (self.users.lock(), Instant::now());
        if users.len() == users.capacity() {
            users.retain(|_, allowance| allowance.full_at > now);
        }
        let allowance = users.entry(user.clone()).or_insert_with(Allowance::full);
        let debt = allowance.debt(now);
        if !owed && !debt.is_zero() {
            return Err(debt);
        }
        allowance.spend(cost, self.rate, now);
        Ok(())
    }
}

/// What one user may ask of this node over HTTP. The backend has no such limits.
pub struct UserRates {
    events: Allowances,
    bytes: Allowances,
}

impl UserRates {
    pub fn new(limits: &Limits) -> Self {
        let of = |rate| Allowances { rate, users: Mutex::default() };
        Self { events: of(limits.user_publish_rate), bytes: of(limits.user_bandwidth) }
    }

    pub fn publish(&self, caller: &Principal, events: usize) -> Result<(), AuthError> {
        let Some(user) = caller.user() else { return Ok(()) };
        self.events.spend(&user.name, events, false).map_err(|_| AuthError::TooFast(self.events.rate))
    }

    /// Holds a request back while its user is in debt. Unlike a refusal, that also slows a caller
    /// who would try again at once.
    pub async fn admit(&self, caller: &Principal) -> Result<(), AuthError> {
        let Some(user) = caller.user() else { return Ok(()) };
        let began = Instant::now();
        while let Err(debt) = self.bytes.spend(&user.name, REQUEST_BYTES, false) {
            let waited = began.elapsed();
            if waited + debt > LONGEST_WAIT {
                return Err(AuthError::TooMuch(self.bytes.rate));
            }
            // The longer the queue, the less often its members look.
            tokio::time::sleep(debt + waited.mul_f64(rand::random_range(0.0..0.25))).await;
        }
        Ok(())
    }

    /// For a body that has been read or written.
    pub fn charge(&self, caller: &Principal, bytes: usize) {
        if let Some(user) = caller.user() {
            let _ = self.bytes.spend(&user.name, bytes, true);
        }
    }
}
