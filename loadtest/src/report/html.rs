//! The one-file report.

use super::chart::{Chart, Line};
use super::tables::{MIB, Table, tables};
use super::{Report, Status, rounded};
use crate::load::Tick;
use crate::trend::{Trend, Unit};

pub fn page(report: &Report) -> String {
    let status = match report.status() {
        Status::Passed => "passed",
        Status::Broken => "broken",
        Status::Missed => "missed",
    };
    let complaints = String::from_iter(report.complaints().map(|line| format!("<li>{}</li>", escape(&line))));
    let charts = timelines(report).into_iter().chain([percentiles(report)]).map(|chart| chart.figure());
    let sizes = report.trends.iter().filter_map(|trend| size_chart(trend, report.seconds));
    format!(
        r#"<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>seqgate load test: {workload}</title><style>{style}</style>
<h1>seqgate load test: {workload}</h1><p>{setting}</p>
<section class="verdict {status}"><b>{headline}</b><ul>{complaints}</ul></section>
<main>{charts}{tables}{sizes}{faults}</main></html>
"#,
        workload = report.workload,
        style = include_str!("style.css"),
        setting = escape(&report.setting()),
        headline = report.headline(),
        charts = String::from_iter(charts),
        tables = String::from_iter(
            tables(report).iter().map(|it| format!("<section class=scroll>{}</section>", table(it)))
        ),
        sizes = String::from_iter(sizes),
        faults = fault_list(report),
    )
}

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn timelines(report: &Report) -> [Chart<'_>; 3] {
    let line = |name, value: fn(&Tick) -> Option<f64>| {
        let points = report.measured.timeline.iter().map(|tick| (tick.at, value(tick))).collect();
        Line { name, points }
    };
    let chart =
        |title, lines| Chart { faults: &report.faults, ..Chart::over_time(title, report.seconds, lines) };
    let latency = vec![line("p50", |tick| tick.p50), line("p99", |tick| tick.p99)];
    let rates = vec![
        line("confirmed", |tick| Some(tick.confirmed_per_second)),
        line("delivered", |tick| Some(tick.delivered_per_second)),
    ];
    [
        Chart { is_wide: true, is_logarithmic: true, ..chart("Publish to receipt, ms", latency) },
        Chart { is_wide: true, ..chart("Events a second", rates) },
        chart("Clients subscribed", vec![line("clients", |tick| Some(tick.online as f64))]),
    ]
}

/// The axis counts nines, so that the tail gets as much room as the median.
fn percentiles(report: &Report) -> Chart<'_> {
    let nines = |percentile: f64| -(1.0 - percentile / 100.0).log10();
    let lines = report.measured.latency.iter().map(|latency| Line {
        name: latency.name.rsplit(' ').next().unwrap_or_default(),
        points: latency.curve.iter().map(|&(percentile, millis)| (nines(percentile), Some(millis))).collect(),
    });
    Chart {
        title: "Percentiles, ms",
        is_wide: false,
        is_logarithmic: true,
        x_max: 4.0,
        x_ticks: [50.0, 90.0, 99.0, 99.9, 99.99].map(|at| (nines(at), format!("p{at}"))).into(),
        lines: lines.collect(),
        faults: &[],
    }
}

/// None for a size that never changed.
fn size_chart(trend: &Trend, seconds: f64) -> Option<String> {
    let (_, first) = trend.samples.first()?;
    trend.samples.iter().find(|(_, value)| value != first)?;
    let (suffix, divisor) = if trend.unit == Unit::Bytes { (", MiB", MIB) } else { ("", 1.0) };
    let points = trend.samples.iter().map(|&(at, value)| (at, Some(value / divisor))).collect();
    let title = format!("{}{suffix}", trend.name);
    Some(Chart::over_time(&title, seconds, vec![Line { name: &trend.name, points }]).figure())
}

fn fault_list(report: &Report) -> String {
    if report.faults.is_empty() {
        return String::new();
    }
    let mut rows = vec![["Fault", "node", "at, s", "lasted, s", "back after, s"].map(String::from).to_vec()];
    rows.extend((1..).zip(&report.faults).map(|(number, fault)| {
        vec![
            format!("{number}. {}", fault.kind),
            fault.node.map(|node| node.to_string()).unwrap_or_default(),
            format!("{:.1}", fault.start),
            rounded(fault.end - fault.start),
            fault.recovery.map_or("not back".to_owned(), rounded),
        ]
    }));
    format!(
        r#"<details class="wide scroll"><summary>Every fault, in order</summary>{}</details>"#,
        table(&rows)
    )
}

fn table(rows: &Table) -> String {
    let row = |(index, cells): (usize, &Vec<String>)| {
        let tag = if index == 0 { "th" } else { "td" };
        format!(
            "<tr>{}</tr>",
            String::from_iter(cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))))
        )
    };
    format!("<table>{}</table>", String::from_iter(rows.iter().enumerate().map(row)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_from_the_gateway_stays_text() {
        let page = table(&vec![vec![r#"<img src="x">&"#.to_owned()]]);
        assert_eq!(page, "<table><tr><th>&lt;img src=&quot;x&quot;&gt;&amp;</th></tr></table>");
    }
}
