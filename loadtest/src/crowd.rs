//! The mixed audience of chaos and soak runs, with its load and its churn.
//!
//! Each client reads its user's channel, its room and a channel for everyone. Most channels are quiet, where a
//! missed event is not covered up by the next one. The first room is hot, so that whoever joins it crosses
//! from replay to live while events are being committed.

use std::time::Duration;

use clap::value_parser;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::load::{ClientPlan, Fleet, Order, Pace, Run};
use crate::oracle::ChannelNo;

const CLIENTS_A_USER: usize = 2;
const CLIENTS_A_ROOM: usize = 10;

#[derive(clap::Args)]
pub struct CrowdArgs {
    /// Events a second, over every way in that is reachable
    #[arg(long, default_value_t = 500, value_parser = value_parser!(u32).range(1..))]
    pub rate: u32,
    /// Events in each request or transaction
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u16).range(1..=999))]
    batch: u16,
    /// Clients a second that drop their connection and return, half of them under a new client id
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u32).range(..=10_000))]
    pub churn: u32,
}

impl CrowdArgs {
    pub fn pace(&self, run: &Run, publishers: usize, attempt_timeout: Duration) -> Pace {
        let (ways, batch) = (run.target.ways(), self.batch.into());
        Pace { ways, rate: Some(self.rate), batch, publishers, mishap_percent: 3, attempt_timeout }
    }
}

#[derive(Clone)]
pub struct Crowd {
    pub everyone: ChannelNo,
    users: Vec<ChannelNo>,
    rooms: Vec<ChannelNo>,
}

impl Crowd {
    pub fn gather(run: &Run, clients: usize) -> (Self, Vec<ClientPlan>) {
        let users: Vec<_> =
            (0..clients.div_ceil(CLIENTS_A_USER)).map(|number| run.add_user(number)).collect();
        let rooms =
            (0..clients.div_ceil(CLIENTS_A_ROOM)).map(|number| run.add_channel(&format!("room:{number}")));
        let crowd = Self {
            rooms: rooms.collect(),
            everyone: run.add_channel("all"),
            users: users.iter().map(|(_, channel)| *channel).collect(),
        };
        let plan = |client: usize| {
            let (user, own) = users[client / CLIENTS_A_USER].clone();
            let channels = vec![own, crowd.rooms[client / CLIENTS_A_ROOM], crowd.everyone];
            ClientPlan { windowed: client % 5 == 1, ..ClientPlan::new(user, channels) }
        };
        let plans = (0..clients).map(plan).collect();
        (crowd, plans)
    }

    pub fn pick_channel(&self, rng: &mut StdRng) -> Option<ChannelNo> {
        match rng.random_range(0..100) {
            0..10 => self.rooms.first(),
            10..15 => self.rooms.choose(rng),
            _ => self.users.choose(rng),
        }
        .copied()
    }
}

/// Makes `rate` clients a second drop their connection and return. It never ends.
/// Half of them come back under a new client id, up to `max_rewind` events behind.
pub async fn churn(fleet: &Fleet, seed: u64, rate: u32, max_rewind: u64) -> std::convert::Infallible {
    if rate == 0 {
        return std::future::pending().await;
    }
    let mut rng = StdRng::seed_from_u64(!seed);
    let mut ticks = tokio::time::interval(Duration::from_secs(1) / rate);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
    loop {
        ticks.tick().await;
        let among = if rng.random() { CLIENTS_A_ROOM.min(fleet.len()) } else { fleet.len() };
        let away = Duration::from_millis(rng.random_range(0..100));
        let order = match rng.random() {
            true => Order::Reconnect { away },
            // Mostly short, and now and then longer than any cache.
            false => Order::Rejoin { away, rewind: (max_rewind as f64 * rng.random::<f64>().powi(8)) as u64 },
        };
        fleet.order(rng.random_range(0..among), order);
    }
}
