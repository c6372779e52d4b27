//! Latency histograms, and the same figures over time.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

const PERCENTILES: [f64; 8] = [0.0, 50.0, 75.0, 90.0, 95.0, 99.0, 99.9, 99.99];

/// In milliseconds.
#[derive(Serialize)]
pub struct Latency {
    pub name: &'static str,
    pub count: u64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
    /// Pairs of percentile and latency.
    pub curve: Vec<(f64, f64)>,
}

/// One interval of the run, which ends `at` seconds after its start.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Tick {
    pub at: f64,
    pub confirmed_per_second: f64,
    pub delivered_per_second: f64,
    pub online: usize,
    pub p50: Option<f64>,
    pub p99: Option<f64>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Traffic {
    /// Events sent again on purpose after their confirmation.
    pub duplicates: u64,
    /// Events sent again because an attempt failed.
    pub retried: u64,
    pub given_up: u64,
    pub acked: u64,
    pub connections: u64,
}

#[derive(Serialize)]
pub struct Measurements {
    pub traffic: Traffic,
    pub latency: Vec<Latency>,
    pub timeline: Vec<Tick>,
}

/// The histograms hold microseconds.
pub struct Meter {
    pub traffic: Traffic,
    receipt: Histogram<u64>,
    confirmation: Histogram<u64>,
    connection: Histogram<u64>,
    recent_receipt: Histogram<u64>,
    recently_confirmed: u64,
    timeline: Vec<Tick>,
}

impl Meter {
    pub fn new() -> Self {
        let day = 24 * 3600 * 1_000_000;
        let histogram = || Histogram::new_with_max(day, 3).expect("the bounds are constant and valid");
        Self {
            traffic: Traffic::default(),
            receipt: histogram(),
            confirmation: histogram(),
            connection: histogram(),
            recent_receipt: histogram(),
            recently_confirmed: 0,
            timeline: Vec::new(),
        }
    }

    pub fn received(&mut self, micros: u64) {
        self.receipt.saturating_record(micros);
        self.recent_receipt.saturating_record(micros);
    }

    pub fn confirmed(&mut self, micros: u64, events: u64) {
        self.confirmation.saturating_record_n(micros, events);
        self.recently_confirmed += events;
    }

    pub fn connected(&mut self, took: Duration) {
        self.connection.saturating_record(took.as_micros() as u64);
        self.traffic.connections += 1;
    }

    pub fn tick(&mut self, at: f64, online: usize) {
        let seconds = (at - self.timeline.last().map_or(0.0, |tick| tick.at)).max(0.1);
        let recent = &self.recent_receipt;
        let percentile = |percentile| (!recent.is_empty()).then(|| millis(recent, percentile));
        self.timeline.push(Tick {
            at,
            confirmed_per_second: (self.recently_confirmed as f64 / seconds).round(),
            delivered_per_second: (recent.len() as f64 / seconds).round(),
            online,
            p50: percentile(50.0),
            p99: percentile(99.0),
        });
        self.recent_receipt.reset();
        self.recently_confirmed = 0;
    }

    pub fn take(&mut self) -> Measurements {
        let Self { traffic, receipt, confirmation, connection, timeline, .. } =
            std::mem::replace(self, Self::new());
        let named = [
            ("publish to receipt", receipt),
            ("publish to confirmation", confirmation),
            ("connect to subscribed", connection),
        ];
        let latency =
            named.iter().filter(|(_, it)| !it.is_empty()).map(|(name, it)| summary(name, it)).collect();
        Measurements { traffic, latency, timeline }
    }
}

fn summary(name: &'static str, histogram: &Histogram<u64>) -> Latency {
    let at = |percentile| millis(histogram, percentile);
    Latency {
        name,
        count: histogram.len(),
        p50: at(50.0),
        p90: at(90.0),
        p99: at(99.0),
        p999: at(99.9),
        max: at(100.0),
        curve: PERCENTILES.map(|percentile| (percentile, at(percentile))).into(),
    }
}

fn millis(histogram: &Histogram<u64>, percentile: f64) -> f64 {
    histogram.value_at_percentile(percentile) as f64 / 1000.0
}
