//! The side-by-side benchmark: one load generator, a driver for each system, a fresh server for each cell.
//!
//! `workloads` drive `systems` through `load`, and `report` turns their samples into tables and a chart.

mod load;
mod options;
mod report;
mod systems;
mod workloads;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use load::TimedOut;
pub use options::Args;
use report::{Failure, Figures, Results, Sample};
use systems::{System, SystemName};
use workloads::Workload;

pub async fn run(args: Args) -> Result<()> {
    if let Some(path) = &args.from {
        return report::publish(&Results::load(path)?, &args);
    }
    let cells = cells(&args);
    ensure!(!cells.is_empty(), "none of these workloads runs on these systems");
    if let Some(page) = &args.write {
        report::check_page(page, cells.iter().map(|&(workload, _)| workload))?;
    }

    let mut results = Results::begin(&args)?;
    measure_all(&args, &cells, &mut results).await?;
    report::publish(&results, &args)?;
    let failed = results.samples.iter().filter(|s| s.system.is_seqgate() && s.failure.is_some()).count();
    ensure!(failed == 0, "seqgate failed in {failed} of its measurements");
    Ok(())
}

/// Ordered by workload, so that the figures of one ratio are taken close together.
fn cells(args: &Args) -> Vec<(Workload, SystemName)> {
    let workloads = Workload::value_variants().iter().filter(|workload| match args.workloads.as_slice() {
        [] => **workload != Workload::LargeStore,
        chosen => chosen.contains(workload),
    });
    let systems = SystemName::value_variants()
        .iter()
        .filter(|system| args.systems.is_empty() || args.systems.contains(system));
    workloads
        .flat_map(|&workload| systems.clone().map(move |&system| (workload, system)))
        .filter(|&(workload, system)| workload.runs_on(system))
        .collect()
}

async fn measure_all(args: &Args, cells: &[(Workload, SystemName)], results: &mut Results) -> Result<()> {
    let begun = Instant::now();
    for run in 1..=args.runs {
        for same_workload in cells.chunk_by(|a, b| a.0 == b.0) {
            // Each run starts with another system, so that none always follows the same one.
            let order = same_workload.iter().cycle().skip(run as usize - 1).take(same_workload.len());
            for &(workload, system) in order {
                let slow = |sample: &Sample| sample.seconds > args.repeat_limit.as_secs_f64();
                if !system.is_seqgate() && results.cell(workload, system).any(slow) {
                    continue;
                }
                let sample = measure(args, run, workload, system, results).await;
                eprintln!("[{:>4.0}s] run {run}/{} {sample}", begun.elapsed().as_secs_f64(), args.runs);
                results.samples.push(sample);
                if let Some(path) = &args.json {
                    results.save(path)?;
                }
                // The last cell's sockets are still being closed.
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
    Ok(())
}

async fn measure(
    args: &Args,
    run: u32,
    workload: Workload,
    name: SystemName,
    results: &mut Results,
) -> Sample {
    let started = Instant::now();
    let mut figures = Figures::new();
    let outcome = async {
        let mut system = System::start(name, args, workload.postgres_settings()).await.context("start")?;
        results.setups.insert(name, system.setup.clone());
        let outcome = workload.run(&mut system, args, &mut figures).await;
        // A server's crash explains more than the broken socket that follows it.
        outcome.or_else(|error| system.server.ensure_running().and(Err(error)))
    }
    .await;
    let failure = outcome
        .err()
        .map(|error| Failure { timed_out: error.is::<TimedOut>(), reason: format!("{error:#}") });
    Sample { run, workload, system: name, seconds: started.elapsed().as_secs_f64(), figures, failure }
}
