//! Branches and tags.

use std::fmt;

use bytes::Bytes;

use super::RevNo;
use crate::error::{Error, Result};
use crate::object::{Decoder, Encode, Encoder, Name, malformed, quote};
use crate::store::Table;

const MAX_REF_NAME: usize = 1024;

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
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
pub(crate) struct RefName(String);

impl RefName {
    pub fn new(name: &str) -> Result<Self> {
        let flaw = if name.len() > MAX_REF_NAME {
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
        Err(Error::failed(format!(
            "{} cannot name a branch or tag: {flaw}",
            quote(name.as_bytes())
        )))
    }

    /// The first branch of every repository.
    pub fn main() -> Self {
        Self("main".to_owned())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn key(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub fn from_key(key: &[u8]) -> Result<Self> {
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
