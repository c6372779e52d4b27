//! What every run is made of: a target, publishers, clients, and the final audit over REST.

mod audit;
mod client;
mod event;
mod fleet;
mod meter;
mod publisher;
mod run;
mod target;
mod ways;

pub use client::{ClientPlan, Order};
pub use fleet::Fleet;
pub use meter::{Measurements, Tick};
pub use publisher::{Pace, Publisher};
pub use run::{Conclusion, Run, RunArgs};
pub use target::{Target, TargetArgs};
pub use ways::{Way, connect_postgres, connect_redis, fill_outbox};
