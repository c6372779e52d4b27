//! The side-by-side figures as one SVG: a panel of bars for each, all starting at zero.

use super::metric::{Metric, figure};
use super::results::{Results, median};
use crate::bench::systems::SystemName;

const PANELS: [Metric; 6] = [
    Metric::Delivered,
    Metric::IdleKib,
    Metric::LatencyP50,
    Metric::LatencyP99,
    Metric::DeliveryCpu,
    Metric::ReturnSeconds,
];
const PANEL_WIDTH: usize = 440;
const MARGIN: usize = 20;
const LEGEND_HEIGHT: usize = 52;
const TITLE_HEIGHT: usize = 44;
const ROW_HEIGHT: usize = 21;
const BAR_START: f64 = 138.0;
const BAR_LENGTH: f64 = 220.0;
/// A bar is cut short past this multiple of its panel's middle one, or it would flatten the rest.
const CUT_AT: f64 = 6.0;

const SEQGATE: &str = "#0b6bcb";
const DURABLE: &str = "#66707c";
const VOLATILE: &str = "#c3c9d1";
const FAINT: &str = "#59636e";

/// None when no side-by-side figure was taken.
pub fn render(results: &Results) -> Option<String> {
    let systems = results.systems();
    let measured = |&metric: &Metric| systems.iter().any(|&system| results.summary(metric, system).is_some());
    let metrics: Vec<Metric> = PANELS.into_iter().filter(measured).collect();
    if metrics.is_empty() {
        return None;
    }
    let panel_height = TITLE_HEIGHT + systems.len() * ROW_HEIGHT + MARGIN;
    let (width, height) =
        (2 * (PANEL_WIDTH + MARGIN), LEGEND_HEIGHT + metrics.len().div_ceil(2) * panel_height);
    let mut lines = vec![
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#1f2328">"##
        ),
        "<title>seqgate beside other gateways</title>".to_owned(),
        format!(r##"<rect width="{width}" height="{height}" rx="6" fill="#fff"/>"##),
    ];
    let legend = [
        (20, SEQGATE, "seqgate, with fsync"),
        (170, DURABLE, "Peer with fsync"),
        (300, VOLATILE, "Peer without fsync"),
    ];
    for (x, colour, meaning) in legend {
        lines.push(format!(r#"<rect x="{x}" y="18" width="12" height="12" rx="2" fill="{colour}"/>"#));
        lines.push(format!(r#"<text x="{}" y="28">{meaning}</text>"#, x + 18));
    }
    lines.push(format!(
        r#"<text x="{}" y="28" fill="{FAINT}">Bar: the median, broken if off the scale. Line: lowest to highest run.</text>"#,
        MARGIN + PANEL_WIDTH
    ));
    for (place, &metric) in metrics.iter().enumerate() {
        let (x, y) = (MARGIN + place % 2 * PANEL_WIDTH, LEGEND_HEIGHT + place / 2 * panel_height);
        lines.push(format!(r#"<g transform="translate({x} {y})">"#));
        lines.extend(panel(results, metric, &systems));
        lines.push("</g>".to_owned());
    }
    Some(lines.join("\n") + "\n</svg>\n")
}

fn panel(results: &Results, metric: Metric, systems: &[SystemName]) -> Vec<String> {
    let (what, unit) = metric.describe(&results.sizes);
    let better = if metric == Metric::Delivered { "higher" } else { "lower" };
    let mut lines = vec![
        format!(r#"<text y="14" font-size="14" font-weight="bold">{what}</text>"#),
        format!(r#"<text y="32" fill="{FAINT}">{unit}; {better} is better</text>"#),
    ];
    let summaries: Vec<_> = systems.iter().filter_map(|&system| results.summary(metric, system)).collect();
    let typical = median(&mut summaries.iter().map(|summary| summary.median).collect::<Vec<_>>());
    let longest = summaries.iter().map(|summary| summary.most).fold(0.0, f64::max);
    let scale = longest.min(typical * CUT_AT).max(f64::MIN_POSITIVE);
    let length = |value: f64| (value / scale * BAR_LENGTH).clamp(1.0, BAR_LENGTH);
    for (row, &system) in systems.iter().enumerate() {
        let top = TITLE_HEIGHT + row * ROW_HEIGHT;
        let (colour, weight) = match system {
            _ if system.is_seqgate() => (SEQGATE, "bold"),
            _ if system.is_durable() => (DURABLE, "normal"),
            _ => (VOLATILE, "normal"),
        };
        let text = |x: f64, text: &str| {
            format!(r#"<text x="{x:.1}" y="{}" font-weight="{weight}">{text}</text>"#, top + 12)
        };
        lines.push(text(0.0, system.label()));
        let Some(summary) = results.summary(metric, system) else {
            lines.push(text(BAR_START, results.excuse(metric, system).unwrap_or("not measured")));
            continue;
        };
        let [median, least, most] = [summary.median, summary.least, summary.most].map(length);
        lines.push(format!(
            r#"<rect x="{BAR_START}" y="{top}" width="{median:.1}" height="15" fill="{colour}"/>"#
        ));
        lines.push(format!(
            r##"<path d="M{:.1} {}.5h{:.1}" stroke="#1f2328"/>"##,
            BAR_START + least,
            top + 7,
            most - least
        ));
        if summary.median > scale {
            let x = BAR_START + BAR_LENGTH - 14.0;
            lines.push(format!(r##"<path d="M{x} {}l-6 19" stroke="#fff" stroke-width="4"/>"##, top - 2));
        }
        lines.push(text(BAR_START + most + 6.0, &figure(summary.median)));
    }
    lines
}
