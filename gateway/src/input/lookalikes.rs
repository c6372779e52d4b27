//! Names what people write that looks like JSON and is not, where a parser only says what it expected.

/// The cause of a syntax error at the byte `at` of `text`, if it is a usual one.
pub fn cause(text: &str, at: usize) -> Option<&'static str> {
    let (before, rest) = text.split_at_checked(at)?;
    // The parser may be some letters into a word before it gives up.
    let start = before.trim_end_matches(char::is_alphabetic).len();
    let word = text[start..].split(|letter: char| !letter.is_alphabetic()).next().unwrap_or_default();
    Some(if rest.starts_with(['}', ']']) && before.trim_end().ends_with(',') {
        "trailing comma"
    } else if matches!(word, "NaN" | "nan" | "Infinity" | "inf") {
        "JSON has no NaN or Infinity; write null or a string"
    } else if matches!(word, "True" | "False" | "None" | "undefined") {
        "JSON has only true, false and null, in lower case"
    } else if rest.starts_with(['/', '#']) {
        "JSON has no comments"
    } else if rest.starts_with(['\'', '‘', '’', '“', '”']) {
        "JSON takes only straight double quotes"
    } else if rest.starts_with("```") {
        "this is a Markdown fence; leave it out"
    } else if rest.starts_with('\u{a0}') {
        "a no-break space is not spacing in JSON"
    } else {
        return None;
    })
}

/// The same, for an error that serde_json found in `text`.
pub fn cause_of(error: &serde_json::Error, text: &str) -> Option<&'static str> {
    let line_start: usize =
        text.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
    // Inside a string, the same characters are innocent.
    let between_tokens = ["expected", "key must", "trailing", "invalid number"];
    let applies =
        error.is_syntax() && between_tokens.iter().any(|start| error.to_string().starts_with(start));
    cause(text, line_start + error.column().saturating_sub(1)).filter(|_| applies)
}

#[cfg(test)]
mod tests {
    use crate::input::{Rules, read_batch};

    const RULES: Rules = Rules { max_payload: 1000, max_depth: 8, max_batch: 10, retention: 1 };
    const GOOD: &str = r#"{"channel":"c","type":"t"}"#;

    fn refusal(body: &str) -> String {
        read_batch(body.as_bytes(), None, None, &RULES).err().unwrap().to_string()
    }

    #[test]
    fn a_lookalike_in_a_payload_is_named_with_its_line() {
        for (payload, cause) in [
            ("[1,NaN]", "NaN"),
            ("nan", "NaN"),
            ("info", "expected value"),
            ("-Infinity", "Infinity"),
            (r#"{"é":True}"#, "lower case"),
            ("{'a':1}", "double quotes"),
            ("“a”", "double quotes"),
            ("1 // one", "comments"),
            ("\u{a0}1", "no-break space"),
            ("[1,2, ]", "trailing comma"),
            (r#"{"a":1,}"#, "trailing comma"),
            (r#""it\'s""#, "invalid escape"),
        ] {
            let message =
                refusal(&format!("{GOOD}\n{{\"channel\":\"c\",\"type\":\"t\",\r\n\"payload\":{payload}}}"));
            assert!(message.starts_with("line 3: ") && message.contains(cause), "{payload}: {message}");
        }
    }

    #[test]
    fn a_lookalike_between_events_is_named_with_its_line() {
        for (body, expected) in [
            (format!("```json\n{GOOD}\n```"), "line 1: this is a Markdown fence; leave it out"),
            (format!("{GOOD}\n# next\n{GOOD}"), "line 2: JSON has no comments"),
            (format!("[{GOOD}\n// next\n]"), "line 2: JSON has no comments"),
            (format!("[\n// first\n{GOOD}]"), "line 2: JSON has no comments"),
            (format!("'{GOOD}'"), "line 1: JSON takes only straight double quotes"),
            ("channel,type".into(), "line 1: expected a JSON object or array"),
        ] {
            assert_eq!(refusal(&body), expected);
        }
    }
}
