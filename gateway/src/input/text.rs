//! Decodes bytes to text: by a byte-order mark, else a declared charset, else as UTF-8 or as the
//! UTF-16 that JSON's first character gives away. Nothing else is guessed.

use std::io::{ErrorKind, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{InputError, quoted};

const CHUNK: usize = 4096;

pub struct Text<R> {
    source: R,
    declared: Option<&'static Encoding>,
    decoder: Option<Decoder>,
    /// The line that the decoded text has reached.
    line: usize,
    ended: bool,
    /// Held back until the text before it has been used.
    fault: Option<InputError>,
}

impl<R: Read> Text<R> {
    pub fn new(source: R, charset: Option<&str>) -> Result<Self, InputError> {
        let encoding = |label: &str| {
            Encoding::for_label_no_replacement(label.as_bytes())
                .ok_or_else(|| InputError::invalid(format!("the charset {} is not known", quoted(label))))
        };
        let declared = charset.map(encoding).transpose()?;
        Ok(Self { source, declared, decoder: None, line: 1, ended: false, fault: None })
    }

    /// Appends some more text. Returns false at the end of the input.
    pub fn read_more(&mut self, text: &mut String) -> Result<bool, InputError> {
        if let Some(fault) = self.fault.take() {
            return Err(fault);
        }
        if self.ended {
            return Ok(false);
        }
        let mut chunk = [0; CHUNK];
        let length = self.read_chunk(&mut chunk)?;
        let bytes = &chunk[..length];
        self.ended = length == 0;
        if self.decoder.is_none() {
            self.decoder = Some(detect(bytes, self.declared)?.new_decoder());
        }
        let Some(decoder) = &mut self.decoder else { return Ok(false) };
        let start = text.len();
        text.reserve(decoder.max_utf8_buffer_length_without_replacement(length).unwrap_or(CHUNK * 4));
        let (outcome, _) = decoder.decode_to_string_without_replacement(bytes, text, self.ended);
        self.line += memchr::memchr_iter(b'\n', &text.as_bytes()[start..]).count();
        if outcome != DecoderResult::InputEmpty {
            let cause = format!(
                "these bytes are not {}; save the text as UTF-8, or declare its charset",
                decoder.encoding().name()
            );
            self.fault = Some(InputError::invalid(cause).at(format_args!("line {}", self.line)));
        }
        Ok(true)
    }

    /// The first chunk is long enough to hold any byte-order mark, unless the input is not.
    fn read_chunk(&mut self, chunk: &mut [u8]) -> Result<usize, InputError> {
        let mut length = 0;
        loop {
            match self.source.read(&mut chunk[length..]) {
                Ok(0) => return Ok(length),
                Ok(more) if length + more >= 4 || self.decoder.is_some() => return Ok(length + more),
                Ok(more) => length += more,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(InputError::invalid(format!("the input cannot be read: {error}"))),
            }
        }
    }
}

/// A byte-order mark overrides the result: the decoder looks for one itself.
fn detect(start: &[u8], declared: Option<&'static Encoding>) -> Result<&'static Encoding, InputError> {
    match start {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] | [_, 0, 0, 0, ..] | [0, 0, 0, _, ..] => {
            Err(InputError::invalid("line 1: the text is UTF-32; save it as UTF-8"))
        }
        [0x1F, 0x8B, ..] => {
            Err(InputError::invalid("line 1: this is gzip data; unpack it, or declare its encoding"))
        }
        [0, _, ..] => Ok(UTF_16BE),
        [_, 0, ..] => Ok(UTF_16LE),
        _ => Ok(declared.unwrap_or(UTF_8)),
    }
}

pub fn read_all(bytes: &[u8], charset: Option<&str>) -> Result<String, InputError> {
    let (mut source, mut text) = (Text::new(bytes, charset)?, String::new());
    while source.read_more(&mut text)? {}
    Ok(text)
}
