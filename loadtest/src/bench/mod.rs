//! The side-by-side benchmark.

#[derive(clap::Args)]
pub struct Args {}

pub async fn run(_args: Args) -> anyhow::Result<()> {
    anyhow::bail!("the benchmark has no drivers yet")
}
