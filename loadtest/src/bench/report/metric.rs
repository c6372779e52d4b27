//! Every figure that a workload can record, in the order of the tables.

use serde::{Deserialize, Serialize};

use crate::bench::options::Sizes;
use crate::bench::workloads::Workload;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Metric {
    IdleKib,
    IdleStoresKib,
    AfterBurstKib,
    StatementsWithNoClients,
    StatementsWhenIdle,
    Delivered,
    EventCpu,
    EventStoresCpu,
    EventGeneratorCpu,
    DeliveredWithoutAcks,
    EventCpuWithoutAcks,
    LatencyP50,
    LatencyP99,
    DeliveryCpu,
    ReturnSeconds,
    RestartReturnSeconds,
    OutboxDrain,
    OutboxPlainSql,
    OutboxP50,
    OutboxP99,
    DuplicateP50,
    BatchIngest,
    StoredBytes,
    EmptyPublish,
    LargePublish,
    WidePublish,
    EmptyReturn,
    LargeReturn,
}

impl Metric {
    /// The figures that every system has.
    pub const SHARED: [Self; 8] = [
        Self::IdleKib,
        Self::Delivered,
        Self::EventCpu,
        Self::EventGeneratorCpu,
        Self::LatencyP50,
        Self::LatencyP99,
        Self::DeliveryCpu,
        Self::ReturnSeconds,
    ];

    pub fn workload(self) -> Workload {
        use Metric::*;
        match self {
            IdleKib | IdleStoresKib | AfterBurstKib | StatementsWithNoClients | StatementsWhenIdle => {
                Workload::Idle
            }
            Delivered | EventCpu | EventStoresCpu | EventGeneratorCpu => Workload::Throughput,
            DeliveredWithoutAcks | EventCpuWithoutAcks => Workload::NoAcks,
            LatencyP50 | LatencyP99 => Workload::Latency,
            DeliveryCpu => Workload::Fanout,
            ReturnSeconds | RestartReturnSeconds => Workload::Return,
            OutboxDrain | OutboxPlainSql => Workload::Outbox,
            OutboxP50 | OutboxP99 => Workload::OutboxLatency,
            DuplicateP50 => Workload::Duplicate,
            BatchIngest | StoredBytes => Workload::Batch,
            EmptyPublish | LargePublish | WidePublish | EmptyReturn | LargeReturn => Workload::LargeStore,
        }
    }

    /// What was done, and the unit.
    pub fn describe(self, sizes: &Sizes) -> (String, &'static str) {
        let [connections, users, publishers, rate, listeners, returning, behind, backlog, batch, stored] = [
            sizes.connections,
            sizes.users,
            sizes.publishers,
            sizes.rate,
            sizes.listeners,
            sizes.returning,
            sizes.behind,
            sizes.backlog,
            sizes.batch,
            sizes.stored_events,
        ]
        .map(|size| with_commas(size.into()));
        match self {
            Self::IdleKib => (format!("{connections} idle connections"), "KiB each"),
            Self::IdleStoresKib => ("Idle connections, in Postgres and Redis".into(), "KiB each"),
            Self::AfterBurstKib => ("Idle connections after a burst of large events".into(), "KiB each"),
            Self::StatementsWithNoClients => ("No connections".into(), "SQL statements/s"),
            Self::StatementsWhenIdle => (format!("{connections} idle connections"), "SQL statements/s"),
            Self::Delivered => (format!("{users} users, {publishers} publishers"), "events/s delivered"),
            Self::EventCpu => (format!("{users} users, {publishers} publishers"), "µs of CPU an event"),
            Self::EventStoresCpu => (format!("{users} users, in Postgres and Redis"), "µs of CPU an event"),
            Self::EventGeneratorCpu => {
                (format!("{users} users, in the load generator"), "µs of CPU an event")
            }
            Self::DeliveredWithoutAcks => (format!("{users} users who never ack"), "events/s delivered"),
            Self::EventCpuWithoutAcks => (format!("{users} users who never ack"), "µs of CPU an event"),
            Self::LatencyP50 => (format!("{rate} events/s, publish to receipt"), "p50 in ms"),
            Self::LatencyP99 => (format!("{rate} events/s, publish to receipt"), "p99 in ms"),
            Self::DeliveryCpu => (format!("One channel to {listeners} clients"), "µs of CPU a delivery"),
            Self::ReturnSeconds => (format!("{returning} clients return, {behind} events behind"), "seconds"),
            Self::RestartReturnSeconds => (format!("{returning} clients return after a restart"), "seconds"),
            Self::OutboxDrain => (format!("Outbox backlog of {backlog} rows"), "events/s"),
            Self::OutboxPlainSql => ("The same backlog moved by plain SQL".into(), "events/s"),
            Self::OutboxP50 => ("Idle outbox, commit to receipt".into(), "p50 in ms"),
            Self::OutboxP99 => ("Idle outbox, commit to receipt".into(), "p99 in ms"),
            Self::DuplicateP50 => ("A duplicate's round trip".into(), "p50 in ms"),
            Self::BatchIngest => (format!("Batches of {batch}"), "events/s stored"),
            Self::StoredBytes => (format!("An event with a {}-byte payload", sizes.payload), "bytes stored"),
            Self::EmptyPublish => (format!("Publishing to {users} channels, empty store"), "events/s"),
            Self::LargePublish => {
                (format!("Publishing to {users} channels, {stored} events stored"), "events/s")
            }
            Self::WidePublish => {
                (format!("Publishing to ten times the channels, {stored} events stored"), "events/s")
            }
            Self::EmptyReturn => (format!("{returning} clients return, empty store"), "seconds"),
            Self::LargeReturn => (format!("{returning} clients return, {stored} events stored"), "seconds"),
        }
    }
}

/// To three significant digits.
pub fn figure(value: f64) -> String {
    match value {
        999.5.. => {
            let step = 10f64.powf(value.log10().floor() - 2.0);
            with_commas(((value / step).round() * step) as u64)
        }
        99.95.. => format!("{value:.0}"),
        9.995.. => format!("{value:.1}"),
        0.9995.. => format!("{value:.2}"),
        _ => format!("{value:.3}"),
    }
}

pub fn with_commas(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", with_commas(number / 1000), number % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_have_three_significant_digits() {
        let values = [0.1234, 4.0, 19.96, 99.96, 999.6, 16_949.0, 1_004_999.0];
        assert_eq!(values.map(figure), ["0.123", "4.00", "20.0", "100", "1,000", "16,900", "1,000,000"]);
    }
}
