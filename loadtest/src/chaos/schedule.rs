//! Which faults come, in what order, where and for how long. The seed alone decides.

use std::time::Duration;

use clap::ValueEnum;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use crate::servers::Store;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Kind {
    NodeKill,
    NodeFreeze,
    RollingRestart,
    KillMidCommit,
    PostgresCrash,
    PostgresCut,
    PostgresSlow,
    PostgresSilent,
    RedisKill,
    RedisFlush,
    RedisCut,
    RedisSlow,
    RedisSilent,
    ClientsCut,
    ClientsSlow,
    ClientsSilent,
    ClientsVanish,
    ClientsStall,
}

impl Kind {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    pub fn hits_one_node(self) -> bool {
        use Kind::*;
        !matches!(
            self,
            RollingRestart
                | KillMidCommit
                | PostgresCrash
                | RedisKill
                | RedisFlush
                | ClientsVanish
                | ClientsStall
        )
    }

    pub fn applies_to(self, store: Store) -> bool {
        use Kind::*;
        match self {
            KillMidCommit | PostgresCrash | PostgresCut | PostgresSlow | PostgresSilent => {
                store != Store::Embedded
            }
            RedisKill | RedisFlush | RedisCut | RedisSlow | RedisSilent => store == Store::Postgres,
            NodeKill | NodeFreeze | RollingRestart => true,
            ClientsCut | ClientsSlow | ClientsSilent | ClientsVanish | ClientsStall => true,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Fault {
    pub kind: Kind,
    /// For the kinds that hit one node.
    pub node: usize,
    pub length: Duration,
    /// For the kinds that hit some clients: which.
    pub salt: u64,
}

/// Kinds are dealt like cards, so each comes once before any comes again.
/// One fault in ten is five times as long, to outlast the gateway's timeouts and leases.
pub fn schedule(seed: u64, kinds: &[Kind], count: usize, nodes: usize, length: Duration) -> Vec<Fault> {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut deck = Vec::new();
    let mut deal = || {
        if deck.is_empty() {
            deck = kinds.to_vec();
            deck.shuffle(&mut rng);
        }
        let stretch = if rng.random_ratio(1, 10) { 5.0 } else { rng.random_range(0.2..1.0) };
        Some(Fault {
            kind: deck.pop()?,
            node: rng.random_range(0..nodes),
            length: length.mul_f64(stretch),
            salt: rng.random(),
        })
    };
    (0..count).map_while(|_| deal()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_seed(seed: u64) -> Vec<Fault> {
        schedule(seed, Kind::value_variants(), 50, 2, Duration::from_secs(1))
    }

    #[test]
    fn a_seed_replays_its_schedule_and_another_seed_does_not() {
        assert_eq!(of_seed(7), of_seed(7));
        assert_ne!(of_seed(7), of_seed(8));
    }

    #[test]
    fn every_kind_comes_once_before_any_comes_again() {
        let kinds = Kind::value_variants();
        for round in of_seed(7).chunks_exact(kinds.len()) {
            assert!(kinds.iter().all(|kind| round.iter().any(|fault| fault.kind == *kind)));
        }
    }
}
