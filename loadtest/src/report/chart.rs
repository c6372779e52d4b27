//! Line charts as inline SVG, so that a report needs no script and no other file.

use super::html::escape;
use super::{FaultRecord, grouped};

const HEIGHT: f64 = 220.0;
const LEFT: f64 = 58.0;
const RIGHT: f64 = 24.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 24.0;

pub struct Line<'a> {
    pub name: &'a str,
    /// A point with no value breaks the line.
    pub points: Vec<(f64, Option<f64>)>,
}

pub struct Chart<'a> {
    pub title: &'a str,
    pub is_wide: bool,
    pub is_logarithmic: bool,
    pub x_max: f64,
    pub x_ticks: Vec<(f64, String)>,
    pub lines: Vec<Line<'a>>,
    pub faults: &'a [FaultRecord],
}

impl<'a> Chart<'a> {
    pub fn over_time(title: &'a str, seconds: f64, lines: Vec<Line<'a>>) -> Self {
        let label = |at: f64| match at {
            _ if seconds < 120.0 => format!("{} s", short(at)),
            _ => format!("{}:{:02}", (at / 60.0).floor(), at % 60.0),
        };
        let steps = [0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 30.0, 60.0, 120.0, 300.0, 600.0, 1800.0];
        let step = steps
            .into_iter()
            .find(|step| seconds / step <= 7.0)
            .unwrap_or((seconds / 25_200.0).ceil() * 3600.0);
        let ticks = (0..).map(|count| f64::from(count) * step).take_while(|&at| at <= seconds);
        let x_ticks = ticks.map(|at| (at, label(at))).collect();
        Self { title, is_wide: false, is_logarithmic: false, x_max: seconds, x_ticks, lines, faults: &[] }
    }

    pub fn figure(&self) -> String {
        let mut legend = String::new();
        for (index, line) in self.lines.iter().enumerate().filter(|_| self.lines.len() > 1) {
            legend += &format!(r#"<span class="key line{index}">{}</span>"#, escape(line.name));
        }
        if !self.faults.is_empty() {
            legend += r#"<span class="key fault">fault</span><span class="key recovery">recovery</span>"#;
        }
        let title = escape(self.title);
        format!(
            r#"<figure class="{}"><figcaption><b>{title}</b>{legend}</figcaption><div class="scroll">
<svg viewBox="0 0 {} {HEIGHT}" role="img" aria-label="{title}">{}{}</svg></div></figure>"#,
            if self.is_wide { "wide" } else { "half" },
            self.width(),
            self.bands(),
            self.plot(),
        )
    }

    fn width(&self) -> f64 {
        if self.is_wide { 1020.0 } else { 485.0 }
    }

    fn x(&self, value: f64) -> f64 {
        LEFT + (value / self.x_max).clamp(0.0, 1.0) * (self.width() - LEFT - RIGHT)
    }

    /// The first and the last are the ends of the axis.
    fn y_ticks(&self) -> Vec<f64> {
        let values = || self.lines.iter().flat_map(|line| &line.points).filter_map(|(_, value)| *value);
        let highest = values().fold(0.01, f64::max);
        if self.is_logarithmic {
            let lowest = values().fold(highest, f64::min).max(0.01).log10().floor() as i32;
            let top = (highest.log10().ceil() as i32).max(lowest + 1);
            return (lowest..=top).map(|power| 10_f64.powi(power)).collect();
        }
        let scale = 10_f64.powf((highest / 5.0).log10().floor());
        let step =
            [1.0, 2.0, 5.0].into_iter().find(|it| highest / (it * scale) <= 5.0).unwrap_or(10.0) * scale;
        (0..=(highest / step).ceil() as u32).map(|count| f64::from(count) * step).collect()
    }

    fn bands(&self) -> String {
        let mut svg = String::new();
        for (number, fault) in (1..).zip(self.faults) {
            let node = fault.node.map(|node| format!(" on node {node}")).unwrap_or_default();
            let back = fault.recovery.map_or("not back".to_owned(), |took| format!("back in {took:.2} s"));
            let title = escape(&format!("{number}: {}{node}, {back}", fault.kind));
            let recovered = fault.recovery.map_or(self.x_max, |took| fault.end + took);
            for (class, from, to) in [("recovery", fault.end, recovered), ("fault", fault.start, fault.end)] {
                let (x, height) = (self.x(from), HEIGHT - TOP - BOTTOM);
                let width = (self.x(to) - x).max(1.0);
                svg += &format!(
                    r#"<rect class="{class}" x="{x:.1}" y="{TOP}" width="{width:.1}" height="{height}"><title>{title}</title></rect>"#
                );
            }
        }
        svg
    }

    fn plot(&self) -> String {
        let ticks = self.y_ticks();
        let scale = |value: f64| if self.is_logarithmic { value.max(ticks[0]).log10() } else { value };
        let (low, high) = (scale(ticks[0]), scale(ticks[ticks.len() - 1]));
        let y = |value| HEIGHT - BOTTOM - (scale(value) - low) / (high - low) * (HEIGHT - TOP - BOTTOM);

        let mut svg = String::new();
        for &tick in &ticks {
            let (y, label, end) = (y(tick), short(tick), self.width() - RIGHT);
            svg += &format!(r#"<path class="grid" d="M{LEFT} {y:.1}H{end}"/>"#);
            svg += &format!(r#"<text x="{}" y="{y:.1}" dy="4" text-anchor="end">{label}</text>"#, LEFT - 6.0);
        }
        for (at, label) in &self.x_ticks {
            svg += &format!(
                r#"<text x="{:.1}" y="{}" text-anchor="middle">{label}</text>"#,
                self.x(*at),
                HEIGHT - 6.0
            );
        }
        for (index, line) in self.lines.iter().enumerate() {
            let (mut path, mut is_drawing) = (String::new(), false);
            for &(at, value) in &line.points {
                if let Some(value) = value {
                    // "h0" leaves a dot where a point stands alone.
                    let (verb, dot) = if is_drawing { ("L", "") } else { ("M", "h0") };
                    path += &format!("{verb}{:.1} {:.1}{dot}", self.x(at), y(value));
                }
                is_drawing = value.is_some();
            }
            svg += &format!(r#"<path class="line line{index}" d="{path}"/>"#);
        }
        svg
    }
}

fn short(value: f64) -> String {
    if value >= 100.0 { grouped(value) } else { ((value * 1000.0).round() / 1000.0).to_string() }
}
