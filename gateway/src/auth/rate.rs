//! Token buckets that hold one second's worth.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::AuthError;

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

pub struct UserRates {
    rate: usize,
    users: Mutex<HashMap<Arc<str>, Allowance>>,
}

impl UserRates {
    pub fn new(rate: usize) -> Self {
        Self { rate, users: Mutex::default() }
    }

    pub fn spend(&self, user: &Arc<str>, events: usize) -> Result<(), AuthError> {
        let (mut users, now) = (self.users.lock(), Instant::now());
        if users.len() == users.capacity() {
            users.retain(|_, allowance| allowance.full_at > now);
        }
        let allowance = users.entry(user.clone()).or_insert_with(Allowance::full);
        if !allowance.debt(now).is_zero() {
            return Err(AuthError::TooFast(self.rate));
        }
        allowance.spend(events, self.rate, now);
        Ok(())
    }
}
