//! A report's tables, which the terminal and the page both show.

use std::collections::BTreeMap;

use super::{Report, grouped, rounded};
use crate::trend::Unit;

pub const MIB: f64 = 1024.0 * 1024.0;

/// The first row is the heading, and the first column names each row.
pub type Table = Vec<Vec<String>>;

pub fn tables(report: &Report) -> Vec<Table> {
    let all = [guarantees, counts, figures, latency, recoveries, trends].map(|table| table(report));
    all.into_iter().filter(|table| table.len() > 1).collect()
}

pub fn text(report: &Report) -> String {
    let mut parts = vec![format!("loadtest {}: {}", report.workload, report.setting())];
    parts.extend(tables(report).iter().map(aligned));
    parts.push(report.complaints().fold(report.headline().to_owned(), |text, line| text + "\n  " + &line));
    parts.join("\n\n")
}

fn aligned(table: &Table) -> String {
    let width = |column: usize| table.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let line = |(index, row): (usize, &Vec<String>)| {
        let name = format!("{}{}", if index == 0 { "" } else { "  " }, row[0]);
        let cells =
            row.iter().enumerate().skip(1).map(|(column, cell)| format!("  {cell:>0$}", width(column)));
        format!("{name:0$}{1}", width(0).max(24) + 2, String::from_iter(cells))
    };
    Vec::from_iter(table.iter().enumerate().map(line)).join("\n")
}

fn table(heading: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> Table {
    std::iter::once(heading.iter().map(|&cell| cell.to_owned()).collect()).chain(rows).collect()
}

fn count_row((name, count): (&str, u64)) -> Vec<String> {
    vec![name.to_owned(), grouped(count as f64)]
}

fn guarantees(report: &Report) -> Table {
    let rows = report.findings.violations.iter().map(|(kind, count)| count_row((kind.label(), *count)));
    table(&["Violations", "count"], rows)
}

fn counts(report: &Report) -> Table {
    let (counts, traffic) = (&report.counts, &report.measured.traffic);
    let rows = [
        ("confirmed", counts.confirmed),
        ("outcome unknown", counts.unknown),
        ("rolled back", counts.rolled_back),
        ("retried", traffic.retried),
        ("sent twice on purpose", traffic.duplicates),
        ("stored", counts.stored),
        ("deliveries", counts.deliveries),
        ("acked", traffic.acked),
        ("connections made", traffic.connections),
    ];
    table(&["Traffic", "count"], rows.map(count_row))
}

fn figures(report: &Report) -> Table {
    let rows = report
        .figures
        .iter()
        .map(|it| vec![it.name.to_owned(), format!("{} {}", rounded(it.value), it.unit)]);
    table(&["Figures", "value"], rows)
}

fn latency(report: &Report) -> Table {
    let rows = report.measured.latency.iter().map(|it| {
        std::iter::once(it.name.to_owned())
            .chain([it.p50, it.p90, it.p99, it.p999, it.max].map(rounded))
            .collect()
    });
    table(&["Latency, ms", "p50", "p90", "p99", "p99.9", "max"], rows)
}

fn recoveries(report: &Report) -> Table {
    let mut by_kind = BTreeMap::<&str, Vec<f64>>::new();
    for fault in &report.faults {
        by_kind.entry(&fault.kind).or_default().push(fault.recovery.unwrap_or(f64::INFINITY));
    }
    let seconds = |took: f64| if took.is_finite() { rounded(took) } else { "not back".to_owned() };
    let rows = by_kind.into_iter().map(|(kind, mut times)| {
        times.sort_by(f64::total_cmp);
        let count = times.len();
        vec![kind.to_owned(), count.to_string(), seconds(times[count / 2]), seconds(times[count - 1])]
    });
    table(&["Delivery back after, s", "faults", "median", "slowest"], rows)
}

fn trends(report: &Report) -> Table {
    let rows = report.trends.iter().map(|trend| {
        let amount = |value: f64| match trend.unit {
            Unit::Bytes => format!("{} MiB", rounded(value / MIB)),
            Unit::Count => grouped(value),
        };
        let verdict = if trend.levels_off { "level" } else { "growing" };
        vec![trend.name.clone(), amount(trend.third_quarter), amount(trend.last_quarter), verdict.to_owned()]
    });
    table(&["Sizes", "third quarter", "last quarter", "trend"], rows)
}
