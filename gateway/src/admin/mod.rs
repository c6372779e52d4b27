//! What an operator can ask and do: figures, alerts, dead letters and erasure.

mod erase;
pub mod letters;
mod stats;

pub use erase::erase;
pub use stats::Stats;
