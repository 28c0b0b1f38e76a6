//! Inode numbers. Each says by itself what kind of thing it stands for, and where to look for it.
//!
//! | Bits 0 and 1 | What | The other bits, from the lowest |
//! |---|---|---|
//! | 0 | A node of `work/` | Its id |
//! | 1 | A node of the inode table | 40 of a hash, and 22 of a revision that has it, or 0 |
//! | 3 | The same, in a later revision | 32 of the hash, and 30 of the revision |
//! | 2 | A revision's root | 32 zeros, and 30 of the revision |

use crate::error::Result;
use crate::history::RevNo;
use crate::object::{Decoder, Encode, Encoder};
use crate::work::NodeId;

const TAG_BITS: u32 = 2;
const TAG_WORK: u64 = 0;
const TAG_TABLE: u64 = 1;
const TAG_REVISION: u64 = 2;
const TAG_LATE_TABLE: u64 = 3;
const REVISION_SHIFT: u32 = TAG_BITS + 32;
const TABLE_REVISION_SHIFT: u32 = TAG_BITS + 40;

/// An inode number of one mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ino(pub u64);

/// The number of a node of the table, less its revision.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct TableKey(u64);

/// What an inode number stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum InoTarget {
    Work(NodeId),
    /// A node of the table, and the revision that it was reached in, or 0.
    Table(TableKey, RevNo),
    Revision(RevNo),
}

impl Ino {
    /// The kernel fixes this number. It is also that of the table's first node.
    pub const ROOT: Self = Self(1);

    pub fn of_work(node: NodeId) -> Self {
        Self(node.0 << TAG_BITS | TAG_WORK)
    }

    pub(super) fn of_revision(revision: RevNo) -> Self {
        Self(u64::from(revision.0) << REVISION_SHIFT | TAG_REVISION)
    }

    pub(super) fn target(self) -> InoTarget {
        let tag = self.0 % (1 << TAG_BITS);
        let shift = revision_shift(tag);
        let revision = RevNo((self.0 >> shift) as u32);
        match tag {
            TAG_WORK => InoTarget::Work(NodeId(self.0 >> TAG_BITS)),
            TAG_REVISION => InoTarget::Revision(revision),
            _ => InoTarget::Table(TableKey(self.0 % (1 << shift)), revision),
        }
    }
}

impl TableKey {
    pub const ROOT: Self = Self(Ino::ROOT.0);

    /// For a node with this hash that is met in this revision.
    pub fn new(hash: u64, revision: RevNo) -> Self {
        let fits = u64::from(revision.0) < 1 << (u64::BITS - TABLE_REVISION_SHIFT);
        let tag = if fits { TAG_TABLE } else { TAG_LATE_TABLE };
        Self((hash << TAG_BITS | tag) % (1 << revision_shift(tag)))
    }

    pub fn in_revision(self, revision: RevNo) -> Ino {
        Ino(u64::from(revision.0) << revision_shift(self.0 % (1 << TAG_BITS)) | self.0)
    }
}

fn revision_shift(tag: u64) -> u32 {
    if tag == TAG_TABLE { TABLE_REVISION_SHIFT } else { REVISION_SHIFT }
}

impl Encode for Ino {
    fn encode(&self, out: &mut Encoder) {
        out.raw(&self.0.to_le_bytes());
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self(u64::from_le_bytes(input.array()?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_keeps_its_key_and_any_revision() {
        for revision in [0, 1, (1 << 22) - 1, 1 << 22, RevNo::MAX.0].map(RevNo) {
            let key = TableKey::new(u64::MAX, revision);
            assert_eq!(key.in_revision(revision).target(), InoTarget::Table(key, revision));
        }
    }
}
