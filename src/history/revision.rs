//! Revisions: commits with the numbers that this repository gave them.

use std::fmt;

use crate::error::Result;
use crate::object::{CommitId, Decoder, Encode, Encoder, Time, malformed};

/// A revision's number. Numbers start at 1, are never reused, and put parents before children.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub(crate) struct RevNo(pub u32);

impl RevNo {
    /// Inode numbers have 30 bits for a revision.
    pub const MAX: Self = Self((1 << 30) - 1);

    /// Reads a number in its one decimal spelling, with no sign or leading zero.
    pub fn parse(text: &str) -> Option<Self> {
        if text.starts_with(['0', '+']) {
            return None;
        }
        text.parse().ok().map(Self)
    }

    /// The number as the end of a table's key. It is big-endian, so that keys sort by it.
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
    /// The first revision of the *run* that ends with this one. It may be this one.
    ///
    /// In a run, each revision after the first has the one before as its only parent, and is not
    /// dated before it. Every number in between is in the run, or forgotten. So a walk of the
    /// ancestors crosses a run in one step, and a search by time can bisect it. A linear history
    /// is one run, however long it is.
    pub(super) run_start: RevNo,
}

impl Revision {
    /// The value of its row. Other numbers are stored as distances back from its own.
    pub(super) fn to_record(&self) -> Vec<u8> {
        let distance_to = |earlier: &RevNo| self.number.0 - earlier.0;
        let parents: Vec<u32> = self.parents.iter().map(distance_to).collect();
        let mut out = Encoder::default();
        out.put(&self.id.0).put(&self.time).put(&parents).put(&distance_to(&self.run_start));
        out.0
    }

    pub(super) fn from_record(number: RevNo, record: Vec<u8>) -> Result<Self> {
        let earlier_by = |distance: u32| {
            number.0.checked_sub(distance).map(RevNo).ok_or_else(|| malformed("a parent's number"))
        };
        let mut input = Decoder::new(record.into());
        let id = CommitId(input.get()?);
        let time = input.get()?;
        let distances: Vec<u32> = input.get()?;
        let parents = distances.into_iter().map(earlier_by).collect::<Result<_>>()?;
        let run_start = earlier_by(input.get()?)?;
        Ok(Self { number, id, time, parents, run_start })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::Id;

    #[test]
    fn a_number_has_one_spelling() {
        assert_eq!(RevNo::parse("120"), Some(RevNo(120)));
        for text in ["", "0", "012", "+12", "-1", "1 ", "4294967296"] {
            assert_eq!(RevNo::parse(text), None, "{text:?}");
        }
    }

    #[test]
    fn a_record_is_read_back_and_cannot_reach_below_zero() {
        let revision = Revision {
            number: RevNo(300),
            id: CommitId(Id([7; 20])),
            time: Time { secs: -5, nanos: 9 },
            parents: vec![RevNo(299), RevNo(2)],
            run_start: RevNo(300),
        };
        assert_eq!(Revision::from_record(RevNo(300), revision.to_record()).unwrap(), revision);
        assert!(Revision::from_record(RevNo(200), revision.to_record()).is_err());
    }
}
