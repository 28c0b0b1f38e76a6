//! The names of branches and tags, and what a tag holds.

use std::fmt;

use bytes::Bytes;

use super::revision::RevNo;
use crate::error::{Error, Result};
use crate::object::{Decoder, Encode, Encoder, Name, malformed, quote};
use crate::store::Table;

const MAX_NAME_BYTES: usize = 1024;
/// Before the digits of a temporary name.
const TEMPORARY_PREFIX: &str = "revfs-run-";
const TEMPORARY_DIGITS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum RefKind {
    Branch,
    Tag,
}

impl RefKind {
    pub(super) fn table(self) -> Table {
        match self {
            Self::Branch => Table::Branches,
            Self::Tag => Table::Tags,
        }
    }
}

/// The name of a branch or tag: one or more file names, joined by slashes.
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
#[serde(try_from = "String")]
pub(crate) struct RefName(String);

impl TryFrom<String> for RefName {
    type Error = Error;

    fn try_from(name: String) -> Result<Self> {
        Self::new(&name)
    }
}

impl RefName {
    /// Checks only the spelling. `check_new_name` says whether a new reference may take the name.
    pub fn new(name: &str) -> Result<Self> {
        let flaw = if name.len() > MAX_NAME_BYTES {
            "it is longer than 1,024 bytes"
        } else if name.split('/').any(|part| Name::new(part).is_err()) {
            "each part between slashes must be a file name of 1 to 255 bytes"
        } else if name.contains("..")
            || name.contains(|c: char| c.is_control() || "~:*?\\".contains(c))
        {
            "it may not hold `..`, `~`, `:`, `*`, `?`, a backslash or a control character"
        } else {
            return Ok(Self(name.to_owned()));
        };
        let name = quote(name.as_bytes());
        Err(Error::failed(format!("{name} cannot name a branch or tag: {flaw}")))
    }

    /// The first branch of every repository.
    pub fn main() -> Self {
        Self("main".to_owned())
    }

    /// A new name for a branch that lasts as long as its mount.
    pub fn temporary() -> Result<Self> {
        let number = getrandom::u64().map_err(Error::failed)?;
        Ok(Self(format!("{TEMPORARY_PREFIX}{number:0TEMPORARY_DIGITS$x}")))
    }

    pub fn is_temporary(&self) -> bool {
        let digits = self.0.strip_prefix(TEMPORARY_PREFIX).unwrap_or_default();
        digits.len() == TEMPORARY_DIGITS && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The name as a table has it.
    pub fn key(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub fn from_key(key: &[u8]) -> Result<Self> {
        // A stored name was valid once, so whatever is wrong with it is damage.
        let name = str::from_utf8(key).ok().and_then(|name| Self::new(name).ok());
        name.ok_or_else(|| malformed("the name of a branch or tag"))
    }
}

impl fmt::Display for RefName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Tag {
    pub target: RevNo,
    /// The Git tag objects of an imported annotated tag, outermost first.
    pub annotations: Vec<Bytes>,
}

impl Encode for Tag {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.target).put(&self.annotations);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { target: input.get()?, annotations: input.get()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_file_names_with_nothing_that_a_revision_name_uses() {
        for good in ["main", "release/1.0", "with space", "caf\u{e9}"] {
            assert_eq!(RefName::new(good).unwrap().as_str(), good);
        }
        let too_long = "a/".repeat(MAX_NAME_BYTES / 2) + "a";
        for bad in ["", "/a", "a/", "a//b", ".", "a..b", "a~1", "a:b", "a*", "a\n", &too_long] {
            assert!(RefName::new(bad).is_err(), "{bad:?}");
        }
    }
}
