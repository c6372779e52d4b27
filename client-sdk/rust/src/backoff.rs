//! How long to wait before trying again.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(200);
const LONGEST: Duration = Duration::from_secs(15);

/// Doubles with each failure in a row. The jitter keeps clients that failed together from returning together.
pub(crate) fn delay(failures: u32) -> Duration {
    if failures == 0 {
        return Duration::ZERO;
    }
    let ceiling = FIRST.saturating_mul(2u32.saturating_pow(failures - 1)).min(LONGEST);
    ceiling.mul_f64(rand::random_range(0.25..=1.0))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn delays_grow_up_to_a_bound_and_differ_between_clients() {
        assert_eq!(delay(0), Duration::ZERO);
        assert!(delay(1) <= FIRST && delay(5) > FIRST);
        let late: HashSet<_> = (0..20).map(|_| delay(u32::MAX)).collect();
        assert!(late.len() > 1 && late.iter().all(|delay| (LONGEST / 4..=LONGEST).contains(delay)));
    }
}
