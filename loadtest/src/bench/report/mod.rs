//! From samples to what people read: tables on the terminal and in a page, a chart, and JSON.

mod chart;
mod metric;
mod results;
mod tables;
mod targets;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::Args;
use super::workloads::Workload;
pub use metric::Metric;
pub use results::{Failure, Figures, Results, Sample, median};

pub fn publish(results: &Results, args: &Args) -> Result<()> {
    print!("\n{}", tables::render(results, None));
    let Some(page) = &args.write else { return Ok(()) };
    let section = section_for(results.samples.iter().map(|sample| sample.workload));
    let stem = format!("{}-{section}", page.file_stem().unwrap_or_default().display());
    results.save(&page.with_file_name(format!("{stem}.json")))?;
    let chart = chart::render(results).map(|svg| (format!("{stem}.svg"), svg));
    if let Some((name, svg)) = &chart {
        write(&page.with_file_name(name), svg)?;
    }
    let tables = tables::render(results, chart.as_ref().map(|(name, _)| name.as_str()));
    write(page, &page_with(page, section, &tables)?)
}

/// Fails now, and not after minutes of measuring, if the page has no place for the results.
pub fn check_page(page: &Path, workloads: impl Iterator<Item = Workload>) -> Result<()> {
    page_with(page, section_for(workloads), "").map(drop)
}

/// The large store is measured on its own, and must not replace the other results.
fn section_for(mut workloads: impl Iterator<Item = Workload>) -> &'static str {
    if workloads.all(|workload| workload == Workload::LargeStore) { "large-store" } else { "results" }
}

fn page_with(page: &Path, section: &str, content: &str) -> Result<String> {
    let text = fs::read_to_string(page).with_context(|| format!("cannot read {}", page.display()))?;
    replace_section(&text, section, content).with_context(|| format!("cannot write into {}", page.display()))
}

fn replace_section(text: &str, section: &str, content: &str) -> Result<String> {
    let (start, end) = (format!("<!-- {section}:start -->"), format!("<!-- {section}:end -->"));
    let (before, rest) = text.split_once(&start).with_context(|| format!("it has no `{start}`"))?;
    let (_, after) = rest.split_once(&end).with_context(|| format!("it has no `{end}` after `{start}`"))?;
    Ok(format!("{before}{start}\n\n{content}\n{end}{after}"))
}

fn write(path: &Path, content: &str) -> Result<()> {
    fs::write(path, content).with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_marked_section_is_replaced() {
        let page = "a\n<!-- x:start -->\nold\n<!-- x:end -->\nb\n<!-- y:start -->\nkept\n<!-- y:end -->\n";
        assert_eq!(replace_section(page, "x", "new\n").unwrap(), page.replace("\nold\n", "\n\nnew\n\n"));
    }

    #[test]
    fn a_page_without_both_marks_is_refused() {
        assert!(replace_section("<!-- x:end --><!-- x:start -->", "x", "new").is_err());
    }
}
