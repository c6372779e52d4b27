//! Every metric, in one place. None has a label for a channel or a user.

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use metrics::{Histogram, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

/// A counter that the admin API can read back, and that costs the hot path one addition.
pub struct Total(AtomicU64);

impl Total {
    pub fn add(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

macro_rules! totals {
    ($($total:ident $name:literal $(($key:literal = $value:literal))? $help:literal;)*) => {
        $(pub static $total: Total = Total(AtomicU64::new(0));)*

        fn export_totals() {
            $(
                describe_counter!($name, $help);
                counter!($name $(, $key => $value)?).absolute($total.get());
            )*
        }
    };
}

totals! {
    PUBLISHED "seqgate_events_published_total" "Events that this node stored.";
    DUPLICATES "seqgate_duplicate_events_total" "Events whose id was already stored.";
    SENT "seqgate_events_sent_total" "Events sent over sockets and SSE.";
    ACKED "seqgate_events_acked_total" "Sent events that clients acked.";
    REPLAYED_FROM_BUFFER "seqgate_replayed_events_total" ("source" = "buffer") "Events sent from somewhere other than memory.";
    REPLAYED_FROM_LOG "seqgate_replayed_events_total" ("source" = "log") "Events sent from somewhere other than memory.";
    GAPS "seqgate_gaps_total" "Times a reader was told that events are no longer retained.";
    RESETS "seqgate_resets_total" "Times a reader was told that its position is not in the log.";
    FENCED "seqgate_fenced_producers_total" "Batches refused because their producer was fenced.";
    REQUESTS "seqgate_http_requests_total" "HTTP requests.";
    LOG_READS "seqgate_log_reads_total" "Queries for pages of the log. One query serves many readers.";
}

/// The sum of `seqgate_errors_total` over its codes.
pub static ERRORS: Total = Total(AtomicU64::new(0));

pub static COMMIT_SECONDS: LazyLock<Histogram> = LazyLock::new(|| {
    describe_histogram!("seqgate_commit_seconds", "Time that one group commit takes.");
    histogram!("seqgate_commit_seconds")
});

pub static PUBLISH_TO_ACK_SECONDS: LazyLock<Histogram> = LazyLock::new(|| {
    describe_histogram!(
        "seqgate_publish_to_ack_seconds",
        "Age, at each ack, of the oldest event that was awaiting one."
    );
    histogram!("seqgate_publish_to_ack_seconds")
});

pub fn count_error(code: &'static str) {
    ERRORS.add(1);
    counter!("seqgate_errors_total", "code" => code).increment(1);
}

pub struct Exporter(PrometheusHandle);

impl Exporter {
    /// Every metric is present from here on, so that `rate()` sees its first step.
    pub fn install(error_codes: impl Iterator<Item = &'static str>) -> anyhow::Result<Self> {
        const BUCKETS: &[f64] = &[
            0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0,
            60.0, 300.0,
        ];
        let handle = PrometheusBuilder::new().set_buckets(BUCKETS)?.install_recorder()?;
        LazyLock::force(&COMMIT_SECONDS);
        LazyLock::force(&PUBLISH_TO_ACK_SECONDS);
        describe_counter!("seqgate_errors_total", "Refusals over HTTP and on sockets, by error code.");
        error_codes.for_each(|code| counter!("seqgate_errors_total", "code" => code).increment(0));
        // Samples pile up until they are folded into buckets, whether or not anybody scrapes.
        let upkeep = handle.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_secs(2)).await;
                upkeep.run_upkeep();
            }
        });
        Ok(Self(handle))
    }

    /// The text format, with these gauges: name, help and value.
    pub fn render(&self, gauges: impl IntoIterator<Item = (&'static str, &'static str, f64)>) -> String {
        export_totals();
        for (name, help, value) in gauges {
            describe_gauge!(name, help);
            gauge!(name).set(value);
        }
        self.0.render()
    }
}
