//! Splits a text of any length into its events, holding one at a time.
//!
//! The text is any series of objects, arrays of objects and `{"events":[…]}` envelopes. That covers
//! one event, JSON Lines, and pretty-printed objects one after another.

use std::io::Read;

use super::{InputError, Text, lookalikes, quoted};

pub enum Item<'a> {
    /// The text of what should be an event, and the line that it starts on.
    Event(&'a str, usize),
    /// The value of an envelope's `producer`, and its line.
    Producer(&'a str, usize),
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Top,
    /// In an array or an envelope, just after its opening bracket or else after a member.
    Array {
        first: bool,
    },
    Envelope {
        first: bool,
    },
}

pub struct Items<R> {
    source: Text<R>,
    text: String,
    at: usize,
    line: usize,
    place: Place,
    /// Inside an envelope: whether it has had `events`, and `producer`.
    envelope: Option<[bool; 2]>,
    envelopes_allowed: bool,
    bracketed: bool,
    max_item: usize,
}

impl<R: Read> Items<R> {
    /// No one item may be longer than `max_item` bytes.
    pub fn new(source: Text<R>, max_item: usize) -> Self {
        Self {
            source,
            text: String::new(),
            at: 0,
            line: 1,
            place: Place::Top,
            envelope: None,
            envelopes_allowed: true,
            bracketed: false,
            max_item,
        }
    }

    /// For events in a format that has no envelope, and may have members of the same names.
    pub fn without_envelopes(self) -> Self {
        Self { envelopes_allowed: false, ..self }
    }

    /// Whether an array or an envelope has been seen, which makes even one event a batch.
    pub fn bracketed(&self) -> bool {
        self.bracketed
    }

    pub fn next_item(&mut self) -> Result<Option<Item<'_>>, InputError> {
        loop {
            let place = self.place;
            match place {
                Place::Top => match self.skip_space()? {
                    None => return Ok(None),
                    Some(b'[') => self.enter(Place::Array { first: true }),
                    Some(b'{') if self.envelopes_allowed && self.starts_envelope()? => {
                        self.envelope = Some([false; 2]);
                        self.enter(Place::Envelope { first: true });
                    }
                    Some(b'{') => return self.take().map(|(text, line)| Some(Item::Event(text, line))),
                    Some(b',') => {
                        return Err(
                            self.fault("a trailing comma, or one between events that are not in an array")
                        );
                    }
                    Some(_) => return Err(self.unexpected("expected a JSON object or array")),
                },
                Place::Array { first } if self.has_member(first, b']')? => {
                    self.place = Place::Array { first: false };
                    return self.take().map(|(text, line)| Some(Item::Event(text, line)));
                }
                Place::Array { .. } if self.envelope.is_some() => {
                    self.place = Place::Envelope { first: false }
                }
                Place::Array { .. } => self.place = Place::Top,
                Place::Envelope { first } if self.has_member(first, b'}')? => {
                    if self.envelope_key()? == "producer" {
                        self.place = Place::Envelope { first: false };
                        return self.take().map(|(text, line)| Some(Item::Producer(text, line)));
                    }
                    if self.skip_space()? != Some(b'[') {
                        return Err(self.fault("`events` must be an array"));
                    }
                    self.enter(Place::Array { first: true });
                }
                Place::Envelope { .. } => match self.envelope.take() {
                    Some([true, _]) => self.place = Place::Top,
                    _ => return Err(self.fault("`events` is missing")),
                },
            }
        }
    }

    fn enter(&mut self, place: Place) {
        (self.at, self.place, self.bracketed) = (self.at + 1, place, true);
    }

    /// Steps over the comma before the next member, or else over the closing bracket.
    fn has_member(&mut self, first: bool, close: u8) -> Result<bool, InputError> {
        match self.skip_space()? {
            None => Err(self.fault(format!("the JSON ends before its closing `{}`", close as char))),
            Some(byte) if byte == close => {
                self.at += 1;
                Ok(false)
            }
            Some(_) if first => Ok(true),
            Some(b',') => {
                let line = self.line;
                self.at += 1;
                if self.skip_space()? == Some(close) {
                    return Err(InputError::invalid("trailing comma").at(format_args!("line {line}")));
                }
                Ok(true)
            }
            Some(_) => Err(self.unexpected(&format!("expected `,` or `{}`", close as char))),
        }
    }

    /// Reads a key and its colon.
    fn envelope_key(&mut self) -> Result<String, InputError> {
        let (text, line) = self.take()?;
        let key: String =
            serde_json::from_str(text).map_err(|error| InputError::json_in(text, &error, line))?;
        let Some(place) = ["events", "producer"].iter().position(|name| *name == key) else {
            return Err(self.fault(format!(
                "unknown field {} beside `events`; only `producer` may be there",
                quoted(&key)
            )));
        };
        if std::mem::replace(&mut self.envelope.get_or_insert_default()[place], true) {
            return Err(self.fault(format!("`{key}` is given twice")));
        }
        if self.skip_space()? != Some(b':') {
            return Err(self.fault("expected `:`"));
        }
        self.at += 1;
        self.skip_space()?;
        Ok(key)
    }

    fn starts_envelope(&mut self) -> Result<bool, InputError> {
        let mut offset = 1;
        while self.peek(offset)?.is_some_and(is_space) {
            offset += 1;
        }
        'keys: for key in [r#""events""#, r#""producer""#] {
            for (byte, offset) in key.bytes().zip(offset..) {
                if self.peek(offset)? != Some(byte) {
                    continue 'keys;
                }
            }
            return Ok(true);
        }
        Ok(false)
    }

    /// Takes one value by its brackets and quotes alone. If it is malformed, this takes enough of
    /// it for the JSON parser to say why.
    fn take(&mut self) -> Result<(&str, usize), InputError> {
        let (mut length, mut depth, mut lines) = (0, 0_usize, 0);
        let (mut in_string, mut escaped, mut after_value) = (false, false, false);
        while let Some(byte) = self.peek(length)? {
            let closes = matches!(byte, b'}' | b']');
            if depth == 0 && !in_string && length > 0 && (closes || byte == b',' || is_space(byte)) {
                break;
            }
            length += 1;
            lines += usize::from(byte == b'\n');
            if in_string {
                in_string = escaped || byte != b'"';
                escaped = !escaped && byte == b'\\';
                if byte == b'\n' || (!in_string && depth == 0) {
                    break;
                }
                if in_string && !escaped {
                    let rest = &self.text.as_bytes()[self.at + length..];
                    length += memchr::memchr3(b'"', b'\\', b'\n', rest).unwrap_or(rest.len());
                }
                continue;
            }
            match byte {
                // A value straight after a value: a line of JSON Lines has lost its closing brace.
                b'{' | b'[' if after_value => break,
                b'{' | b'[' => depth += 1,
                b'}' | b']' if depth <= 1 => break,
                b'}' | b']' => depth -= 1,
                b'"' => in_string = true,
                _ => {}
            }
            after_value =
                if is_space(byte) { after_value } else { !matches!(byte, b'{' | b'[' | b',' | b':') };
        }
        let (start, line) = (self.at, self.line);
        (self.at, self.line) = (start + length, line + lines);
        Ok((&self.text[start..self.at], line))
    }

    fn skip_space(&mut self) -> Result<Option<u8>, InputError> {
        loop {
            match self.peek(0)? {
                Some(byte) if is_space(byte) => {
                    self.line += usize::from(byte == b'\n');
                    self.at += 1;
                }
                // Files that were joined end to end keep their byte-order marks.
                Some(0xEF) if self.text[self.at..].starts_with('\u{feff}') => self.at += 3,
                other => return Ok(other),
            }
        }
    }

    #[inline]
    fn peek(&mut self, offset: usize) -> Result<Option<u8>, InputError> {
        match self.text.as_bytes().get(self.at + offset) {
            Some(&byte) => Ok(Some(byte)),
            None => self.refill(offset),
        }
    }

    #[cold]
    fn refill(&mut self, offset: usize) -> Result<Option<u8>, InputError> {
        if offset > self.max_item {
            return Err(InputError::too_large("an event", self.max_item, "--max-request")
                .at(format_args!("line {}", self.line)));
        }
        self.text.drain(..std::mem::take(&mut self.at));
        while self.text.len() <= offset && self.source.read_more(&mut self.text)? {}
        Ok(self.text.as_bytes().get(offset).copied())
    }

    fn unexpected(&self, expected: &str) -> InputError {
        self.fault(lookalikes::cause(&self.text, self.at).unwrap_or(expected))
    }

    fn fault(&self, cause: impl ToString) -> InputError {
        InputError::invalid(cause).at(format_args!("line {}", self.line))
    }
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n')
}
