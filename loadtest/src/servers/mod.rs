//! Private servers on loopback. Each keeps its data and log in a scratch directory and ends when dropped.

mod gateway;
mod host;
mod postgres;
mod process;
mod redis;
mod usage;

pub use gateway::{Gateway, GatewayConfig};
pub use host::{free_port, raise_open_file_limit, scratch_dir};
pub use postgres::Postgres;
pub use process::Process;
pub use redis::Redis;
pub use usage::Usage;
