//! Text on its way to a terminal.

use std::io::{self, Write};

/// Control characters can drive a terminal, and the bidirectional ones can reorder what it shows.
fn is_unsafe(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Writes unsafe characters as `\uXXXX`.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if is_unsafe(character) {
            shown.push_str(&format!("\\u{:04x}", u32::from(character)));
        } else {
            shown.push(character);
        }
    }
    shown
}

/// The same JSON value on one printable line. In valid JSON, a raw line break or tab can only be between
/// tokens, and any other unsafe character only inside a string, where its escape means the same.
pub fn json_line(json: &str) -> String {
    printable(&json.replace(['\n', '\r', '\t'], " "))
}

/// A line on stderr, which may have been closed.
pub fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

/// `1234567` as `1,234,567`.
pub fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    #[test]
    fn a_json_line_keeps_its_value_and_loses_its_control_characters() {
        let json = "{\r\n\t\"text\": \"\u{9b}2J \u{7f} \u{202e} \\u001b é\"\n}";
        let line = json_line(json);
        assert!(!line.chars().any(is_unsafe) && line.contains('é'), "{line}");
        assert_eq!(
            serde_json::from_str::<Value>(&line).unwrap(),
            serde_json::from_str::<Value>(json).unwrap()
        );
    }
}
