//! Inode numbers. Each says by itself what kind of thing it stands for.
//!
//! | Bits | `work/` | The inode table | A revision's root |
//! |---|---|---|---|
//! | 0 and 1 | 0 | 1 | 2 |
//! | 2 to 33 | The node's id | The index in the table | 0 |
//! | 34 to 63 | The rest of that id | For a stored directory its revision, or else 0 | The revision |

use crate::history::RevNo;
use crate::work::NodeId;

const TAG_BITS: u32 = 2;
const TAG_WORK: u64 = 0;
const TAG_TABLE: u64 = 1;
const TAG_REVISION: u64 = 2;
const REVISION_SHIFT: u32 = TAG_BITS + u32::BITS;

/// An inode number of one mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ino(pub u64);

/// What an inode number stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum InoTarget {
    Work(NodeId),
    /// A node of the table, and for a directory the revision that it was reached in, or 0.
    Table(u32, RevNo),
    Revision(RevNo),
}

impl Ino {
    /// The kernel fixes this number. It is also index 0 of the table.
    pub const ROOT: Self = Self(1);

    pub fn of_work(node: NodeId) -> Self {
        Self(node.0 << TAG_BITS | TAG_WORK)
    }

    pub(super) fn of_table(index: u32, revision: RevNo) -> Self {
        Self(u64::from(revision.0) << REVISION_SHIFT | u64::from(index) << TAG_BITS | TAG_TABLE)
    }

    pub(super) fn of_revision(revision: RevNo) -> Self {
        Self(u64::from(revision.0) << REVISION_SHIFT | TAG_REVISION)
    }

    pub(super) fn target(self) -> InoTarget {
        let revision = RevNo((self.0 >> REVISION_SHIFT) as u32);
        match self.0 & ((1 << TAG_BITS) - 1) {
            TAG_WORK => InoTarget::Work(NodeId(self.0 >> TAG_BITS)),
            TAG_TABLE => InoTarget::Table((self.0 >> TAG_BITS) as u32, revision),
            _ => InoTarget::Revision(revision),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_values_do_not_run_into_each_other() {
        let node = NodeId(u64::MAX >> TAG_BITS);
        assert_eq!(Ino::of_work(node).target(), InoTarget::Work(node));
        let in_table = Ino::of_table(u32::MAX, RevNo::MAX);
        assert_eq!(in_table.target(), InoTarget::Table(u32::MAX, RevNo::MAX));
        assert_eq!(Ino::of_revision(RevNo::MAX).target(), InoTarget::Revision(RevNo::MAX));
        assert_eq!(Ino::ROOT.target(), InoTarget::Table(0, RevNo(0)));
    }
}
