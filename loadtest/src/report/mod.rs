//! The result of a run, and the three forms in which it is shown: tables, JSON and a page.

mod chart;
mod html;
mod tables;

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::load::{Conclusion, Measurements, Run, Way};
use crate::oracle::{Counts, Findings};
use crate::trend::Trend;

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct OutputArgs {
    /// Print the result as JSON instead of tables
    #[arg(long)]
    json: bool,
    /// Also write a one-file HTML report
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
}

impl OutputArgs {
    /// Runs `run`, shows its report, and returns the exit code.
    pub async fn show(&self, run: impl Future<Output = Result<Report>>) -> Result<ExitCode> {
        // Tried first, so that a wrong path does not cost a long run.
        if let Some(path) = &self.report {
            let file = File::options().create(true).append(true).open(path);
            file.with_context(|| format!("cannot write {}", path.display()))?;
        }
        let report = run.await?;
        if let Some(path) = &self.report {
            std::fs::write(path, html::page(&report))
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        let text = if self.json { serde_json::to_string(&report)? } else { tables::text(&report) };
        writeln!(std::io::stdout(), "{text}")?;
        Ok(match report.status() {
            Status::Passed => ExitCode::SUCCESS,
            Status::Broken => ExitCode::from(1),
            Status::Missed => ExitCode::from(3),
        })
    }
}

#[derive(Serialize)]
pub struct Figure {
    pub name: &'static str,
    pub value: f64,
    pub unit: &'static str,
}

impl Figure {
    pub fn new(name: &'static str, value: f64, unit: &'static str) -> Self {
        Self { name, value, unit }
    }

    pub fn seconds(name: &'static str, duration: Duration) -> Self {
        Self::new(name, duration.as_secs_f64(), "s")
    }
}

/// Times are in seconds, `start` and `end` from the start of the run.
#[derive(Serialize)]
pub struct FaultRecord {
    pub kind: String,
    pub node: Option<usize>,
    pub start: f64,
    pub end: f64,
    /// None if delivery was not seen to come back.
    pub recovery: Option<f64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Passed,
    Broken,
    Missed,
}

#[derive(Serialize)]
pub struct Report {
    pub workload: &'static str,
    pub target: String,
    pub seed: u64,
    pub clients: usize,
    pub via: Vec<Way>,
    pub seconds: f64,
    pub counts: Counts,
    #[serde(flatten)]
    pub findings: Findings,
    /// Targets that were not met, although no guarantee broke because of it.
    pub missed: Vec<String>,
    pub figures: Vec<Figure>,
    #[serde(flatten)]
    pub measured: Measurements,
    pub faults: Vec<FaultRecord>,
    pub trends: Vec<Trend>,
}

impl Report {
    pub fn new(workload: &'static str, run: &Run, via: Vec<Way>, conclusion: Conclusion) -> Self {
        let Conclusion { clients, verdict, measured } = conclusion;
        let mut missed = Vec::new();
        if verdict.findings.is_clean() && measured.traffic.given_up > 0 {
            missed.push(format!("{} events could not be published in time", measured.traffic.given_up));
        }
        if verdict.counts.confirmed == 0 {
            missed.push("no event was confirmed, so nothing was shown".into());
        }
        Self {
            workload,
            target: run.target.description.clone(),
            seed: run.seed,
            clients,
            via,
            seconds: run.elapsed().as_secs_f64(),
            counts: verdict.counts,
            findings: verdict.findings,
            missed,
            figures: Vec::new(),
            measured,
            faults: Vec::new(),
            trends: Vec::new(),
        }
    }

    pub fn add_faults(&mut self, faults: Vec<FaultRecord>, limit: Duration) {
        for (number, FaultRecord { kind, recovery, .. }) in (1..).zip(&faults) {
            match recovery {
                Some(took) if *took <= limit.as_secs_f64() => {}
                Some(took) => self
                    .missed
                    .push(format!("fault {number} ({kind}): back in {took:.2} s, not in {limit:?}")),
                None if !self.findings.is_clean() => {}
                None => {
                    self.missed.push(format!("fault {number} ({kind}): not back, so the run ended there"))
                }
            }
        }
        let slowest = faults.iter().filter_map(|fault| fault.recovery).reduce(f64::max);
        self.figures.extend(slowest.map(|took| Figure::new("slowest recovery", took, "s")));
        self.faults = faults;
    }

    /// `took` is how long the last events, which nothing followed, took to reach everyone after publishing ended.
    pub fn add_quiet_end(&mut self, took: Option<Duration>, limit: Duration) {
        match took {
            Some(took) if took <= limit => {}
            Some(took) => self.missed.push(format!("the last events came in {took:.2?}, not in {limit:?}")),
            None if !self.findings.is_clean() => {}
            None => self.missed.push("delivery stopped for longer than --patience".into()),
        }
        self.figures.extend(took.map(|took| Figure::seconds("all whole after the last event", took)));
    }

    pub fn add_trends(&mut self, trends: Vec<Trend>) {
        let growing = trends.iter().filter(|trend| !trend.levels_off);
        self.missed.extend(growing.map(|trend| format!("{} is still growing", trend.name)));
        self.trends = trends;
    }

    fn status(&self) -> Status {
        match (self.findings.is_clean(), self.missed.is_empty()) {
            (false, _) => Status::Broken,
            (true, false) => Status::Missed,
            (true, true) => Status::Passed,
        }
    }

    fn headline(&self) -> &'static str {
        match self.status() {
            Status::Passed => "PASSED: every guarantee held",
            Status::Broken => "FAILED: a guarantee was broken",
            Status::Missed => "MISSED: every guarantee held, but a target was not met",
        }
    }

    fn setting(&self) -> String {
        let via: Vec<_> = self.via.iter().map(|way| format!("{way:?}").to_lowercase()).collect();
        let (clients, via) = (grouped(self.clients as f64), via.join(", "));
        format!("{}; {clients} clients; via {via}; seed {}; {:.1} s", self.target, self.seed, self.seconds)
    }

    fn complaints(&self) -> impl Iterator<Item = String> {
        let examples = self.findings.examples.iter().map(|it| format!("{}: {}", it.kind.label(), it.detail));
        examples.chain(self.missed.iter().cloned())
    }
}

/// A whole number with thousands separators.
fn grouped(value: f64) -> String {
    indicatif::HumanCount(value.round() as u64).to_string()
}

/// With as many decimals as are worth reading.
fn rounded(value: f64) -> String {
    match value {
        100.0.. => grouped(value),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}
