//! seqgate: what the app committed, the user sees, once and in order.
//!
//! An event comes in through `input` and `ingest`, is committed by `store`, and goes out through
//! `fanout`, `delivery` and `api`. docs/architecture.md has the map.

mod admin;
mod api;
mod auth;
mod cli;
mod clock;
mod deadlines;
mod delivery;
mod fanout;
mod gateway;
mod inbox;
mod ingest;
mod input;
mod nodes;
mod outbound;
mod retention;
mod sampler;
mod settings;
mod store;
mod telemetry;

/// Its background thread gives memory back after a burst, also when every connection has gone idle.
#[cfg(target_os = "linux")]
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
