//! The name under which one copy of a repository writes to remotes.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::object::{Decoder, Encode, Encoder, malformed};

pub(super) const HEX_DIGITS: usize = 12;
pub(super) const MAX_LABEL_BYTES: usize = 32;

/// Names one copy of a repository on one machine: hex digits, after a label if the user gave one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct DeviceName(String);

impl DeviceName {
    /// `None` unless `name` has the form of a device's name.
    pub fn parse(name: &str) -> Option<Self> {
        let is_valid = match name.rsplit_once('-') {
            Some((label, digits)) => is_label(label) && is_digits(digits),
            None => is_digits(name),
        };
        is_valid.then(|| Self(name.to_owned()))
    }

    /// Without the label.
    pub fn digits(&self) -> &str {
        &self.0[self.0.len() - HEX_DIGITS..]
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for DeviceName {
    type Error = Error;

    fn try_from(name: String) -> Result<Self> {
        Self::parse(&name).ok_or_else(|| malformed("the name of a device"))
    }
}

impl Encode for DeviceName {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.0);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        input.get::<String>()?.try_into()
    }
}

impl fmt::Display for DeviceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

fn is_label(label: &str) -> bool {
    label.len() <= MAX_LABEL_BYTES
        && label.starts_with(|c: char| c.is_ascii_lowercase())
        && label.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

fn is_digits(digits: &str) -> bool {
    digits.len() == HEX_DIGITS
        && digits.bytes().all(|byte| matches!(byte, b'a'..=b'f' | b'0'..=b'9'))
}

#[cfg(test)]
mod tests {
    use super::DeviceName;

    #[test]
    fn a_name_is_twelve_hex_digits_after_an_optional_label() {
        for name in ["3f9a1c22d0e4", "laptop-3f9a1c22d0e4", "old-laptop2-3f9a1c22d0e4"] {
            assert!(DeviceName::parse(name).is_some(), "{name}");
        }
        for name in ["", "laptop", "3f9a1c22d0e", "3F9A1C22D0E4", "-3f9a1c22d0e4", "2-3f9a1c22d0e4"]
        {
            assert!(DeviceName::parse(name).is_none(), "{name}");
        }
    }
}
