//! Every sample of a benchmark, which is also its JSON form.

use std::collections::BTreeMap;
use std::fmt;
use std::io::Write;
use std::path::Path;
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::metric::{Metric, figure};
use crate::bench::Args;
use crate::bench::options::Sizes;
use crate::bench::systems::{Setup, SystemName};
use crate::bench::workloads::Workload;

pub type Figures = BTreeMap<Metric, f64>;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Results {
    pub date: String,
    pub machine: String,
    pub runs: u32,
    pub duration_seconds: f64,
    pub sizes: Sizes,
    pub setups: BTreeMap<SystemName, Setup>,
    pub samples: Vec<Sample>,
}

/// One workload on one system, once. The figures taken before a failure still count.
#[derive(Serialize, Deserialize)]
pub struct Sample {
    pub run: u32,
    pub workload: Workload,
    pub system: SystemName,
    /// With start-up and set-up.
    pub seconds: f64,
    pub figures: Figures,
    pub failure: Option<Failure>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Failure {
    pub timed_out: bool,
    pub reason: String,
}

#[derive(Clone, Copy)]
pub struct Summary {
    pub median: f64,
    pub least: f64,
    pub most: f64,
    pub runs: usize,
}

impl Results {
    pub fn begin(args: &Args) -> Result<Self> {
        Ok(Self {
            date: format!("{:.10}", humantime::format_rfc3339(SystemTime::now()).to_string()),
            machine: describe_machine()?,
            runs: args.runs,
            duration_seconds: args.duration.as_secs_f64(),
            sizes: args.sizes.clone(),
            setups: BTreeMap::new(),
            samples: Vec::new(),
        })
    }

    pub fn load(path: &Path) -> Result<Self> {
        let json = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        serde_json::from_slice(&json)
            .with_context(|| format!("{} holds no benchmark results", path.display()))
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        super::write(path, &(serde_json::to_string_pretty(self)? + "\n"))
    }

    pub fn summary(&self, metric: Metric, system: SystemName) -> Option<Summary> {
        let samples = self.samples.iter().filter(|sample| sample.system == system);
        let mut values: Vec<f64> =
            samples.filter_map(|sample| sample.figures.get(&metric).copied()).collect();
        let median = (!values.is_empty()).then(|| median(&mut values))?;
        Some(Summary { median, least: values[0], most: values[values.len() - 1], runs: values.len() })
    }

    /// Why a system has no figure, if it was tried.
    pub fn excuse(&self, metric: Metric, system: SystemName) -> Option<&'static str> {
        self.cell(metric.workload(), system).find_map(|sample| sample.failure.as_ref()).map(Failure::kind)
    }

    pub fn systems(&self) -> Vec<SystemName> {
        let all = SystemName::value_variants().iter().copied();
        all.filter(|&system| self.samples.iter().any(|sample| sample.system == system)).collect()
    }

    pub fn cell(&self, workload: Workload, system: SystemName) -> impl Iterator<Item = &Sample> {
        self.samples.iter().filter(move |sample| (sample.workload, sample.system) == (workload, system))
    }
}

impl Failure {
    pub fn kind(&self) -> &'static str {
        if self.timed_out { "timed out" } else { "failed" }
    }
}

impl Sample {
    pub fn title(&self) -> String {
        let workload = self.workload.to_possible_value().unwrap_or_default();
        format!("{} on {}", workload.get_name(), self.system.label())
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} ({:.1} s):", self.title(), self.seconds)?;
        for (metric, &value) in &self.figures {
            write!(f, " {metric:?}={}", figure(value))?;
        }
        match &self.failure {
            Some(failure) => write!(f, " {}: {}", failure.kind().to_uppercase(), failure.reason),
            None => Ok(()),
        }
    }
}

/// Sorts `values`, of which there is at least one.
pub fn median(values: &mut [f64]) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

fn describe_machine() -> Result<String> {
    let field = |path: &str, name: &str| {
        let text = std::fs::read_to_string(path).ok()?;
        Some(text.lines().find(|line| line.starts_with(name))?.split_once(':')?.1.trim().to_owned())
    };
    let cores = std::thread::available_parallelism()?;
    let processor = field("/proc/cpuinfo", "model name").unwrap_or_else(|| std::env::consts::ARCH.to_owned());
    let kib = field("/proc/meminfo", "MemTotal").context("the benchmark needs Linux: it reads /proc")?;
    let gib = kib.trim_end_matches(" kB").parse::<f64>()? / f64::from(1 << 20);
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let linux = release.trim().split('-').next().unwrap_or_default();
    let fsync = figure(fsync_ms()?);
    Ok(format!(
        "{cores} cores ({processor}), {gib:.0} GiB, Linux {linux}, {fsync} ms to append 4 KiB and fsync"
    ))
}

/// On the disk that the stores will use. Every durable figure depends on it.
fn fsync_ms() -> Result<f64> {
    let mut file = tempfile::tempfile()?;
    let mut times = [0.0; 51];
    for time in &mut times {
        let started = Instant::now();
        file.write_all(&[1; 4096])?;
        file.sync_data()?;
        *time = started.elapsed().as_secs_f64() * 1e3;
    }
    Ok(median(&mut times))
}
