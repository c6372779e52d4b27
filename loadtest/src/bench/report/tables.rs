//! The results as Markdown, padded so that it also reads well in a terminal.

use std::collections::BTreeSet;

use super::metric::{Metric, figure};
use super::results::{Results, Summary};
use super::targets::judge;
use crate::bench::systems::SystemName;

/// `chart` is the image's path from the page.
pub fn render(results: &Results, chart: Option<&str>) -> String {
    let Results { date, machine, runs, duration_seconds, .. } = results;
    let mut parts = vec![format!(
        "Measured on {date}: {machine}. Runs: {runs}, of {duration_seconds} s for each timed measurement. \
         Payloads: {} bytes. A cell is the median, then the lowest and highest run.",
        results.sizes.payload
    )];
    parts.extend(chart.map(|path| format!("![The side-by-side table as bar charts]({path})")));

    let systems = results.systems();
    let shared = Metric::SHARED;
    let recorded: BTreeSet<Metric> = results.samples.iter().flat_map(|s| s.figures.keys().copied()).collect();
    let further: Vec<Metric> = recorded.into_iter().filter(|metric| !shared.contains(metric)).collect();
    let own: Vec<SystemName> = systems.iter().copied().filter(|system| system.is_seqgate()).collect();
    let sections = [
        ("Side by side", figures(results, &shared, &systems)),
        ("seqgate in detail", figures(results, &further, &own)),
        ("Targets", targets(results)),
        ("Failures and time-outs", failures(results)),
        ("Versions and settings", setups(results)),
    ];
    parts.extend(sections.into_iter().filter_map(|(title, body)| Some(format!("### {title}\n\n{}", body?))));
    parts.join("\n\n") + "\n"
}

fn figures(results: &Results, metrics: &[Metric], systems: &[SystemName]) -> Option<String> {
    let cell = |metric, system| match results.summary(metric, system) {
        Some(summary) => Some(spread(summary, results.runs)),
        None => results.excuse(metric, system).map(str::to_owned),
    };
    let rows = metrics.iter().filter(|&&m| systems.iter().any(|&s| cell(m, s).is_some())).map(|&metric| {
        let (what, unit) = metric.describe(&results.sizes);
        let cells = systems.iter().map(|&system| cell(metric, system).unwrap_or_else(|| "–".to_owned()));
        [format!("{what}: {unit}")].into_iter().chain(cells).collect()
    });
    let header: Vec<&str> =
        ["Workload"].into_iter().chain(systems.iter().map(|system| system.label())).collect();
    table(&header, rows.collect())
}

fn spread(summary: Summary, planned_runs: u32) -> String {
    let [median, least, most] = [summary.median, summary.least, summary.most].map(figure);
    let text = if summary.runs > 1 { format!("{median} ({least}–{most})") } else { median };
    match summary.runs < planned_runs as usize {
        true => format!("{text}, {} of {planned_runs} runs", summary.runs),
        false => text,
    }
}

fn targets(results: &Results) -> Option<String> {
    let rows = judge(results).into_iter().map(|verdict| {
        let store = if verdict.system == SystemName::Embedded { "Embedded" } else { "Postgres" };
        vec![
            verdict.what.into(),
            store.into(),
            verdict.against,
            verdict.ratio,
            verdict.bound,
            verdict.outcome.into(),
        ]
    });
    table(&["Figure", "Store", "Against", "Ratio", "Target", "Result"], rows.collect())
}

fn failures(results: &Results) -> Option<String> {
    let line = |sample: &super::Sample| {
        let failure = sample.failure.as_ref()?;
        let how = failure.kind();
        let reason = failure.reason.lines().next().unwrap_or_default().replace('`', "'");
        Some(format!("- Run {}, {}, {how}: `{reason}`", sample.run, sample.title()))
    };
    let lines: Vec<String> = results.samples.iter().filter_map(line).collect();
    (!lines.is_empty()).then(|| lines.join("\n"))
}

fn setups(results: &Results) -> Option<String> {
    let rows = results.setups.iter().map(|(system, setup)| {
        let durable = if system.is_durable() { "yes" } else { "no" };
        vec![system.label().into(), setup.version.clone(), durable.into(), setup.settings.clone()]
    });
    table(&["System", "Version", "fsync before confirming", "Settings"], rows.collect())
}

fn table(header: &[&str], mut rows: Vec<Vec<String>>) -> Option<String> {
    if rows.is_empty() {
        return None;
    }
    rows.insert(0, header.iter().map(|&title| title.to_owned()).collect());
    rows.insert(1, vec!["---".to_owned(); header.len()]);
    // The last column is left ragged, as it may be long.
    let mut widths: Vec<usize> = (0..header.len() - 1)
        .map(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0))
        .collect();
    widths.push(0);
    let line = |row: &Vec<String>| {
        let cells: Vec<String> =
            row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}")).collect();
        format!("| {} |", cells.join(" | "))
    };
    Some(rows.iter().map(line).collect::<Vec<_>>().join("\n"))
}
