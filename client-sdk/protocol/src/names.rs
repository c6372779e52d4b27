//! Names that are checked once, when they are made.

use std::{borrow::Borrow, fmt, ops::Deref, str::FromStr, sync::Arc};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const MAX_BYTES: usize = 255;

/// Why a text is not a valid name. It never holds the text itself.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct InvalidName {
    field: &'static str,
    rule: &'static str,
}

impl fmt::Display for InvalidName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` {}", self.field, self.rule)
    }
}

impl std::error::Error for InvalidName {}

fn key_rule(text: &str) -> Option<&'static str> {
    if text.is_empty() {
        Some("must not be empty")
    } else if text.len() > MAX_BYTES {
        Some("must be at most 255 bytes long")
    } else if text.chars().any(char::is_control) {
        Some("must not contain control characters")
    } else {
        None
    }
}

fn name_rule(text: &str) -> Option<&'static str> {
    let padded = text.starts_with(' ') || text.ends_with(' ');
    key_rule(text).or(padded.then_some("must not start or end with a space"))
}

fn type_rule(text: &str) -> Option<&'static str> {
    name_rule(text).or(text.starts_with('$').then_some("must not start with `$`, which is reserved"))
}

macro_rules! name {
    ($(#[$doc:meta])* $name:ident, $field:literal, $rule:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
        pub struct $name(Arc<str>);

        impl FromStr for $name {
            type Err = InvalidName;

            fn from_str(text: &str) -> Result<Self, InvalidName> {
                match $rule(text) {
                    Some(rule) => Err(InvalidName { field: $field, rule }),
                    None => Ok(Self(text.into())),
                }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                String::deserialize(input)?.parse().map_err(de::Error::custom)
            }
        }

        impl Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    };
}

name!(
    /// 1 to 255 bytes, with no control characters and no space at either end.
    Channel, "channel", name_rule
);
name!(
    /// As a [`Channel`], and not starting with `$`.
    EventType, "type", type_rule
);
name!(
    /// An idempotency key: 1 to 255 bytes, with no control characters.
    EventId, "id", key_rule
);
name!(
    /// Names one tab or app instance of one user: 1 to 255 bytes, with no control characters.
    ClientId, "clientId", key_rule
);

/// The token of the commit that stored an event. The same seq with the same mark is the same history.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Mark([u8; 8]);

impl Mark {
    /// The mark as it is written on the wire.
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }
}

impl FromStr for Mark {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        match <[u8; 8]>::try_from(text.as_bytes()) {
            Ok(bytes) if bytes.iter().all(u8::is_ascii_alphanumeric) => Ok(Self(bytes)),
            _ => Err(InvalidName { field: "mark", rule: "must be 8 letters or digits" }),
        }
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Mark {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.serialize_str(self.as_str())
    }
}

impl<'de> Deserialize<'de> for Mark {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input)?.parse().map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_channel_is_measured_in_bytes() {
        assert!("é".repeat(127).parse::<Channel>().is_ok());
        assert!("é".repeat(128).parse::<Channel>().is_err());
    }

    #[test]
    fn a_refusal_names_the_field_and_the_rule() {
        for (text, rule) in [("", "empty"), (" a", "space"), ("a\u{85}", "control"), ("$a", "reserved")] {
            let message = text.parse::<EventType>().unwrap_err().to_string();
            assert!(message.starts_with("`type`") && message.contains(rule), "{message}");
        }
    }
}
