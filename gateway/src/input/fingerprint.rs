//! Decides whether two events have the same content.
//!
//! Fingerprints are stored, so this form must never change: no spacing, keys in byte order, escapes
//! resolved, and numbers as they were written. No JSON library keeps both big numbers and lone
//! surrogates, and a payload may hold either.

use std::ops::Range;

use sha2::{Digest, Sha256};

#[derive(Debug, PartialEq)]
pub struct TooDeep;

/// `payload` must be valid JSON.
pub fn fingerprint(kind: &str, payload: &str, max_depth: usize) -> Result<i64, TooDeep> {
    let mut form =
        Form { rest: payload.as_bytes(), out: Vec::with_capacity(payload.len()), members: Vec::new() };
    form.value(max_depth)?;
    let digest = Sha256::new().chain_update(kind).chain_update([0]).chain_update(&form.out).finalize();
    Ok(digest.iter().take(8).fold(0, |print, &byte| (print << 8) | i64::from(byte)))
}

struct Form<'a> {
    rest: &'a [u8],
    out: Vec<u8>,
    /// For each member of each open object: where in `out` its key is, and where it ends.
    members: Vec<(Range<usize>, usize)>,
}

impl Form<'_> {
    /// The next byte that is neither spacing nor a separator. Each value is written with a comma
    /// after it, so the separators carry nothing.
    fn peek(&mut self) -> Option<u8> {
        while let [b' ' | b'\t' | b'\r' | b'\n' | b',' | b':', rest @ ..] = self.rest {
            self.rest = rest;
        }
        self.rest.first().copied()
    }

    fn copy(&mut self, length: usize) {
        let (taken, rest) = self.rest.split_at(length.min(self.rest.len()));
        self.out.extend_from_slice(taken);
        self.rest = rest;
    }

    fn value(&mut self, depth: usize) -> Result<(), TooDeep> {
        match self.peek() {
            Some(b'"') => self.string(),
            Some(b'{') => self.object(depth.checked_sub(1).ok_or(TooDeep)?)?,
            Some(b'[') => {
                let depth = depth.checked_sub(1).ok_or(TooDeep)?;
                self.copy(1);
                while self.peek().is_some_and(|byte| byte != b']') {
                    self.value(depth)?;
                }
                self.copy(1);
            }
            _ => {
                self.copy(1);
                let ends = |&byte: &u8| byte <= b' ' || matches!(byte, b',' | b']' | b'}');
                self.copy(self.rest.iter().position(ends).unwrap_or(self.rest.len()));
            }
        }
        self.out.push(b',');
        Ok(())
    }

    fn object(&mut self, depth: usize) -> Result<(), TooDeep> {
        self.copy(1);
        let (start, first) = (self.out.len(), self.members.len());
        while self.peek() == Some(b'"') {
            let key_start = self.out.len();
            self.string();
            let key = key_start..self.out.len();
            self.value(depth)?;
            self.members.push((key, self.out.len()));
        }
        let members = &mut self.members[first..];
        if !members.is_sorted_by_key(|(key, _)| &self.out[key.clone()]) {
            // Stable, since the order of a repeated key's values is content.
            members.sort_by_key(|(key, _)| &self.out[key.clone()]);
            let unsorted = self.out.split_off(start);
            members
                .iter()
                .for_each(|(key, end)| self.out.extend_from_slice(&unsorted[key.start - start..end - start]));
        }
        self.members.truncate(first);
        self.copy(1);
        Ok(())
    }

    fn string(&mut self) {
        self.copy(1);
        loop {
            self.copy(memchr::memchr2(b'"', b'\\', self.rest).unwrap_or(self.rest.len()));
            let units = std::iter::from_fn(|| unescape(&mut self.rest));
            for decoded in char::decode_utf16(units) {
                match decoded {
                    Ok(quote @ ('"' | '\\')) => self.out.extend([b'\\', quote as u8]),
                    Ok(other) => self.out.extend_from_slice(other.encode_utf8(&mut [0; 4]).as_bytes()),
                    Err(lone) => self.out.extend(format!("\\u{:04x}", lone.unpaired_surrogate()).bytes()),
                }
            }
            if matches!(self.rest, [] | [b'"' | b'\\', ..]) {
                return self.copy(1);
            }
        }
    }
}

/// Takes one escape off the front, as a UTF-16 unit.
fn unescape(text: &mut &[u8]) -> Option<u16> {
    let (unit, rest) = match *text {
        [b'\\', b'u', a, b, c, d, rest @ ..] => {
            (u16::from_str_radix(std::str::from_utf8(&[*a, *b, *c, *d]).ok()?, 16).ok()?, rest)
        }
        [b'\\', b'b', rest @ ..] => (8, rest),
        [b'\\', b't', rest @ ..] => (9, rest),
        [b'\\', b'n', rest @ ..] => (10, rest),
        [b'\\', b'f', rest @ ..] => (12, rest),
        [b'\\', b'r', rest @ ..] => (13, rest),
        [b'\\', same, rest @ ..] => (u16::from(*same), rest),
        _ => return None,
    };
    *text = rest;
    Some(unit)
}
