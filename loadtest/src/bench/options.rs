//! The benchmark's flags.

use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use humantime::parse_duration;

use super::systems::SystemName;
use super::workloads::Workload;

#[derive(clap::Args)]
pub struct Args {
    /// Comma-separated [default: all]
    #[arg(long, value_delimiter = ',')]
    pub(super) systems: Vec<SystemName>,
    /// Comma-separated [default: all but large-store]
    #[arg(long, value_delimiter = ',')]
    pub(super) workloads: Vec<Workload>,
    /// How often each cell is measured; the table shows the median
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    pub(super) runs: u32,
    /// Of each timed measurement, after a warm-up a quarter as long
    #[arg(long, default_value = "2s", value_parser = parse_duration)]
    pub(super) duration: Duration,
    /// The longest that a peer may take over one step, such as connecting every client
    #[arg(long, default_value = "35s", value_parser = parse_duration)]
    pub(super) peer_timeout: Duration,
    /// A peer's cell that takes longer than this, set-up included, is not repeated in later runs
    #[arg(long, default_value = "15s", value_parser = parse_duration)]
    pub(super) repeat_limit: Duration,

    /// Write the tables into this page's marked section, with the chart and the JSON beside it
    #[arg(long, value_name = "PAGE", help_heading = "Output")]
    pub(super) write: Option<PathBuf>,
    /// Write every sample to this file as it is taken
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub(super) json: Option<PathBuf>,
    /// Measure nothing: report the samples in this JSON file
    #[arg(long, value_name = "FILE", conflicts_with = "json", help_heading = "Output")]
    pub(super) from: Option<PathBuf>,

    /// A release build of seqgate
    #[arg(long, env = "GATEWAY_BIN", default_value = "target/release/seqgate", help_heading = "Servers")]
    pub(super) gateway_bin: PathBuf,
    #[arg(long, env = "CENTRIFUGO_BIN", default_value = "centrifugo", help_heading = "Servers")]
    pub(super) centrifugo_bin: PathBuf,
    #[arg(long, env = "NATS_BIN", default_value = "nats-server", help_heading = "Servers")]
    pub(super) nats_bin: PathBuf,
    #[arg(long, default_value = "/usr/sbin/nginx", help_heading = "Servers")]
    pub(super) nginx_bin: PathBuf,
    #[arg(long, default_value = "/usr/lib/nginx/modules/ngx_nchan_module.so", help_heading = "Servers")]
    pub(super) nchan_module: PathBuf,
    /// The number of nginx workers
    #[arg(long, default_value = "auto", help_heading = "Servers")]
    pub(super) nchan_workers: String,
    /// Passed to seqgate, as in --gateway-flag=--max-batch=5000. Repeatable
    #[arg(long, value_name = "FLAG", allow_hyphen_values = true, help_heading = "Servers")]
    pub(super) gateway_flag: Vec<String>,
    /// For every system that uses Postgres, as in shared_buffers=1GB. Repeatable
    #[arg(long, value_name = "NAME=VALUE", help_heading = "Servers")]
    pub(super) postgres_setting: Vec<String>,

    #[command(flatten)]
    pub(super) sizes: Sizes,
}

#[derive(clap::Args, Clone, serde::Serialize, serde::Deserialize)]
#[command(next_help_heading = "Sizes")]
#[serde(rename_all = "camelCase")]
pub struct Sizes {
    /// Bytes of JSON in each event
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(40..))]
    pub payload: u32,
    /// Give seqgate random event ids in place of rising ones
    #[arg(long)]
    pub random_ids: bool,
    /// Connections that publish, each with one request in flight
    #[arg(long, default_value_t = 64, value_parser = count())]
    pub publishers: u32,
    /// idle: connections
    #[arg(long, default_value_t = 10_000, value_parser = count())]
    pub connections: u32,
    /// idle: how long memory has to shrink back after the burst
    #[arg(long, default_value = "5s", value_parser = parse_duration)]
    pub shrink_wait: Duration,
    /// throughput, no-acks, batch, outbox: users with a channel each
    #[arg(long, default_value_t = 2_000, value_parser = count())]
    pub users: u32,
    /// latency: events a second
    #[arg(long, default_value_t = 500, value_parser = count())]
    pub rate: u32,
    /// fanout: clients on the one channel
    #[arg(long, default_value_t = 1_000, value_parser = count())]
    pub listeners: u32,
    /// fanout: events a second
    #[arg(long, default_value_t = 25, value_parser = count())]
    pub fanout_rate: u32,
    /// return: clients
    #[arg(long, default_value_t = 5_000, value_parser = count())]
    pub returning: u32,
    /// return: events that each client has missed
    #[arg(long, default_value_t = 10, value_parser = count())]
    pub behind: u32,
    /// outbox: rows waiting
    #[arg(long, default_value_t = 50_000, value_parser = count())]
    pub backlog: u32,
    /// batch: events in a request
    #[arg(long, default_value_t = 1_000, value_parser = count())]
    pub batch: u32,
    /// batch: requests in flight
    #[arg(long, default_value_t = 4, value_parser = count())]
    pub batch_publishers: u32,
    /// large-store: events to store
    #[arg(long, default_value_t = 10_000_000, value_parser = count())]
    pub stored_events: u32,
}

fn count() -> clap::builder::RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..)
}
