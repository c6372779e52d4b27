//! Dead letters: what could not be accepted or delivered, as it arrived.

use crate::clock::Millis;

/// Named values, byte for byte.
pub type Fields = Vec<(Vec<u8>, Vec<u8>)>;

/// The same `source` and `key` is stored once.
#[derive(Debug, Clone)]
pub struct NewLetter {
    pub source: String,
    pub key: String,
    pub reason: String,
    /// The fields, packed.
    pub original: Vec<u8>,
}

pub struct DeadLetter {
    pub id: u64,
    pub source: String,
    pub key: String,
    pub reason: String,
    pub fields: Fields,
    pub created_at: Millis,
}

/// The stored form: each name and value, cut to `kept` bytes, after its length as four big-endian bytes.
pub fn pack(fields: &Fields, kept: usize) -> Vec<u8> {
    let mut packed = Vec::new();
    for part in fields.iter().flat_map(|(name, value)| [name, value]) {
        let part = &part[..part.len().min(kept)];
        packed.extend((part.len() as u32).to_be_bytes());
        packed.extend(part);
    }
    packed
}

pub(super) fn unpack(mut packed: &[u8]) -> Fields {
    let mut part = || {
        let (length, rest) = packed.split_first_chunk()?;
        let (part, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        packed = rest;
        Some(part.to_vec())
    };
    std::iter::from_fn(|| Some((part()?, part()?))).collect()
}

impl DeadLetter {
    pub fn field(&self, name: &str) -> Option<&[u8]> {
        self.fields.iter().find(|(field, _)| field == name.as_bytes()).map(|(_, value)| &value[..])
    }
}
