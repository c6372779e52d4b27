//! The schemas, embedded so that every way of installing the gateway carries them.
//!
//! A script's version is its place in its list, from 1. A released script is never edited.

/// The outbox table and `seqgate.publish`: in the gateway's Postgres, and in any app database.
pub const OUTBOX: &[&str] = &[include_str!("../outbox/0001_outbox.sql")];

/// The log and everything beside it, in Postgres.
pub const POSTGRES: &[&str] =
    &[include_str!("../postgres/0001_tables.sql"), include_str!("../postgres/0002_functions.sql")];

/// The log and everything beside it, in the embedded database.
pub const SQLITE: &[&str] = &[include_str!("../sqlite/0001_tables.sql")];
