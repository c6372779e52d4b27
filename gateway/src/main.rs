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
mod settings;
mod store;
mod telemetry;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
