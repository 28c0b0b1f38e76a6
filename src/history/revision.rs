//! Revisions: commits with the numbers that this repository gave them.

use std::fmt;

use crate::error::Result;
use crate::object::{CommitId, Decoder, Encode, Encoder, Time, malformed};

/// A revision's number. Numbers start at 1, are never reused, and put parents before children.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
pub(crate) struct RevNo(pub u32);

impl RevNo {
    /// Inode numbers have 30 bits for a revision.
    pub const MAX: Self = Self((1 << 30) - 1);

    /// Reads a number in its one decimal spelling, with no sign or leading zero.
    pub fn parse(text: &str) -> Option<Self> {
        text.parse().ok().filter(|_| !text.starts_with(['0', '+'])).map(Self)
    }

    pub fn key(self) -> [u8; 4] {
        self.0.to_be_bytes()
    }

    /// The number at the end of a table's key.
    pub fn from_key(key: &[u8]) -> Result<Self> {
        let number = key.last_chunk().map(|bytes| Self(u32::from_be_bytes(*bytes)));
        number.ok_or_else(|| malformed("a key with no revision number"))
    }
}

impl fmt::Display for RevNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Encode for RevNo {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.0);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        input.bounded(Self::MAX.0.into()).map(Self)
    }
}

/// What is known of a revision without reading its commit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Revision {
    pub number: RevNo,
    pub id: CommitId,
    pub time: Time,
    /// The nearest ancestors that this repository has. They bridge forgotten revisions.
    pub parents: Vec<RevNo>,
    /// Each revision after this number, up to this revision, has the one before as its only
    /// parent, and is not dated before it. A walk of the ancestors crosses such a run in one step.
    pub(super) run_start: RevNo,
}

impl Revision {
    pub(super) fn to_record(&self) -> Vec<u8> {
        let back = |number: &RevNo| self.number.0 - number.0;
        let parents: Vec<u32> = self.parents.iter().map(back).collect();
        let mut out = Encoder::default();
        out.put(&self.id.0).put(&self.time).put(&parents).put(&back(&self.run_start));
        out.0
    }

    pub(super) fn from_record((key, record): (Vec<u8>, Vec<u8>)) -> Result<Self> {
        let number = RevNo::from_key(&key)?;
        let back = |distance: u32| {
            number.0.checked_sub(distance).map(RevNo).ok_or_else(|| malformed("a parent's number"))
        };
        let input = &mut Decoder::new(record.into());
        Ok(Self {
            number,
            id: CommitId(input.get()?),
            time: input.get()?,
            parents: input.get::<Vec<u32>>()?.into_iter().map(back).collect::<Result<_>>()?,
            run_start: back(input.get()?)?,
        })
    }
}
