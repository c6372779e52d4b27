//! `seqgate migrate`: applies the schemas without serving.

use std::path::PathBuf;

use crate::{
    auth::secrets,
    settings::{DEFAULT_DATA_DIR, given, postgres_urls},
    store::{Store, postgres::Outbox},
};

#[derive(clap::Args)]
pub struct Args {
    /// The gateway's Postgres [default: the embedded database, unless --outbox-url is given]
    #[arg(long, env = "SEQGATE_DATABASE_URL", hide_env_values = true)]
    database_url: Option<String>,
    /// An app database in which to install the outbox (repeatable)
    #[arg(long, env = "SEQGATE_OUTBOX_URL", hide_env_values = true)]
    outbox_url: Vec<String>,
    /// Print the outbox's SQL for the app's own migration tool, and change nothing
    #[arg(long)]
    print_outbox_sql: bool,
    /// Folder of the embedded database
    #[arg(long, env = "SEQGATE_DATA_DIR", default_value = DEFAULT_DATA_DIR)]
    data_dir: PathBuf,
}

pub async fn run(args: &Args) -> anyhow::Result<()> {
    if args.print_outbox_sql {
        super::print(seqgate_migrations::OUTBOX.join("\n").trim_end());
        return Ok(());
    }
    let (database_url, outbox_urls) = (given(&args.database_url), postgres_urls(&args.outbox_url));
    if database_url.is_some() || outbox_urls.is_empty() {
        if database_url.is_none() {
            secrets::create_data_dir(&args.data_dir)?;
        }
        Store::migrate(database_url, &args.data_dir).await?;
        super::print("The gateway's database is up to date.");
    }
    for url in &outbox_urls {
        super::print(&format!("The outbox in {} is up to date.", Outbox::install(url).await?));
    }
    Ok(())
}
