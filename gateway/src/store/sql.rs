//! The SQL that both databases run, so that a plain record is read and written in one place.
//!
//! It is written for Postgres. SQLite drops the `seqgate.` prefix and [`SKIP_LOCKED`], which its
//! single writer has no use for. A statement that starts with `select` must not write.

use super::{Result, StoreError};

pub const SKIP_LOCKED: &str = "for update skip locked";

/// A parameter or a column. Postgres needs a type even for a null.
#[derive(Debug, Clone)]
pub enum Value {
    Int(Option<i64>),
    Text(Option<String>),
    Bytes(Vec<u8>),
}

impl From<i64> for Value {
    fn from(value: i64) -> Self {
        Self::Int(Some(value))
    }
}

impl From<u64> for Value {
    fn from(value: u64) -> Self {
        Self::Int(Some(value.min(i64::MAX as u64) as i64))
    }
}

impl From<&str> for Value {
    fn from(value: &str) -> Self {
        Self::Text(Some(value.to_owned()))
    }
}

/// A result row, whose columns are taken from left to right.
pub struct Row(std::vec::IntoIter<Value>);

impl Row {
    pub fn new(columns: Vec<Value>) -> Self {
        Self(columns.into_iter())
    }

    pub fn int(&mut self) -> Result<i64> {
        match self.0.next() {
            Some(Value::Int(Some(value))) => Ok(value),
            _ => Err(mismatch()),
        }
    }

    pub fn count(&mut self) -> Result<u64> {
        self.int().map(|value| value as u64)
    }

    pub fn maybe_text(&mut self) -> Option<String> {
        match self.0.next() {
            Some(Value::Text(value)) => value,
            _ => None,
        }
    }

    pub fn text(&mut self) -> Result<String> {
        self.maybe_text().ok_or_else(mismatch)
    }

    pub fn parsed<T: std::str::FromStr>(&mut self) -> Result<T> {
        self.text()?.parse().map_err(|_| mismatch())
    }

    pub fn bytes(&mut self) -> Result<Vec<u8>> {
        match self.0.next() {
            Some(Value::Bytes(value)) => Ok(value),
            _ => Err(mismatch()),
        }
    }
}

pub fn mismatch() -> StoreError {
    StoreError::new("the database holds a value that seqgate did not write")
}
