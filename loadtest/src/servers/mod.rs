//! Private servers on loopback. Each keeps its data and log in a scratch directory and ends when dropped.

mod cluster;
mod gateway;
mod host;
mod postgres;
mod process;
mod proxy;
mod redis;
mod usage;

pub use cluster::{Cluster, ClusterArgs, Node, Store};
pub use gateway::{Gateway, GatewayConfig};
pub use host::{free_port, raise_open_file_limit, scratch_dir};
pub use postgres::Postgres;
pub use process::Process;
pub use proxy::{Link, Proxy};
pub use redis::Redis;
pub use usage::Usage;
