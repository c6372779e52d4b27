//! The stats as titled lists of labelled values, which each layout arranges in its own way.

use std::time::Duration;

use indicatif::HumanBytes;

use super::stats::Stats;
use crate::cli::remote::terminal::count;

pub struct Section {
    pub title: &'static str,
    pub rows: Vec<Row>,
}

pub struct Row {
    pub label: String,
    pub value: String,
    pub alarming: bool,
}

fn row(label: &str, value: impl Into<String>) -> Row {
    Row { label: label.into(), value: value.into(), alarming: false }
}

impl Row {
    fn alarming_if(self, alarming: bool) -> Self {
        Self { alarming, ..self }
    }
}

pub fn overview(stats: &Stats) -> [Section; 3] {
    let alerts = |name: &str| stats.alerts.iter().any(|alert| alert.name.0 == name);
    let health = |label, up: bool| row(label, if up { "up" } else { "DOWN" }).alarming_if(!up);
    let (totals, outbox) = (stats.totals, &stats.outbox);
    let oldest = outbox.oldest_age_seconds.filter(|_| outbox.unprocessed > 0);
    let stream_lag = stats.streams.iter().map(|stream| stream.lag).reduce(u64::saturating_add);
    let ingest = vec![
        row("Duplicate rate", format!("{:.1}%", stats.duplicate_rate * 100.0)),
        row("Ids held", count(stats.retained_ids)),
        row("Outbox rows", count(outbox.unprocessed)).alarming_if(alerts("outbox_stalled")),
        row("Outbox lag", oldest.map_or("-".into(), age)).alarming_if(alerts("outbox_stalled")),
        row("Stream lag", stream_lag.map_or("-".into(), count)).alarming_if(alerts("stream_lag")),
        row("Dead letters", count(stats.dead_letters)).alarming_if(stats.dead_letters > 0),
    ];
    let delivery = vec![
        row("Connections", count(stats.connections)),
        row("Subscriptions", count(stats.subscriptions)),
        row("Unacked", count(stats.unacked)),
        row("Gaps", count(totals.gaps)),
        row("Resets", count(totals.resets)),
    ];
    let node = vec![
        health(&format!("Store ({})", stats.store.kind.0), stats.store.up),
        stats.redis.as_ref().map_or(row("Redis", "not used"), |redis| health("Redis", redis.up)),
        row("Memory", HumanBytes(stats.memory_bytes).to_string()),
        row("Requests", count(totals.requests)),
        row("Errors", count(totals.errors)),
        row("Uptime", age(stats.uptime_seconds)),
    ];
    [("Ingest", ingest), ("Delivery", delivery), ("Node", node)].map(|(title, rows)| Section { title, rows })
}

pub fn details(stats: &Stats) -> Vec<Section> {
    let nodes =
        stats.nodes.iter().map(|node| row(&node.name.0, format!("{} connected", count(node.connections))));
    let streams = stats.streams.iter().map(|stream| {
        row(&stream.name.0, format!("lag {}, pending {}", count(stream.lag), count(stream.pending)))
    });
    let settings = stats.settings.iter().map(|(name, value)| row(&name.0, &value.0));
    let sections = [
        Section { title: "Nodes", rows: nodes.collect() },
        Section { title: "Streams", rows: streams.collect() },
        Section { title: "Settings", rows: settings.collect() },
    ];
    sections.into_iter().filter(|section| !section.rows.is_empty()).collect()
}

pub fn help() -> Vec<Section> {
    let section = |title, rows: &[(&str, &str)]| Section {
        title,
        rows: rows.iter().map(|(label, value)| row(label, *value)).collect(),
    };
    let keys = [
        ("s, Tab", "nodes, streams and settings"),
        ("p, Space", "pause or go on"),
        ("↑ ↓, k j", "scroll"),
        ("PgUp PgDn", "scroll further"),
        ("?, h", "this help"),
        ("Esc", "back to the overview"),
        ("q, Ctrl-C", "quit"),
    ];
    let meanings = [
        ("Totals", "this node's, since it started"),
        ("Duplicates", "publishes whose id was already stored"),
        ("Ids held", "ids kept to detect duplicates"),
        ("Outbox lag", "age of the oldest row not yet relayed"),
        ("Stream lag", "Redis stream entries not yet read"),
        ("Unacked", "events sent to clients and not yet acked"),
    ];
    vec![section("Keys", &keys), section("Figures", &meanings)]
}

/// The two largest units, such as `3h 12m`.
fn age(seconds: f64) -> String {
    let text = humantime::format_duration(Duration::from_secs(seconds as u64)).to_string();
    text.split(' ').take(2).collect::<Vec<_>>().join(" ")
}
