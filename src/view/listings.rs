//! The entries of folders that are costly to list, kept so that each is worked out once.

use std::sync::Arc;

use twox_hash::XxHash3_64;

use super::node::{Lister, ViewNode};
use crate::error::Result;
use crate::history::RevNo;
use crate::object::{DirId, Name, Time, TreePath};
use crate::store::Cache;

const KEPT_BYTES: usize = 32 << 20;
/// About what an entry takes, with its name and node.
const ENTRY_BYTES: usize = 256;

/// All that a listing depends on. A time is that of the last change to history, or of a revision.
#[derive(PartialEq, Eq, Hash)]
pub(super) enum Subject {
    /// The prefix of the names.
    Branches(String, Time),
    Tags(String, Time),
    Versions(TreePath, RevNo, Time),
    Changes(ChangeKind, DirId, DirId, Time),
}

/// One of the three trees of `changes/N`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum ChangeKind {
    Added,
    Modified,
    Removed,
}

pub(super) struct ListedNode {
    /// Where a listing goes on after this entry. It is above 0.
    pub offset: u64,
    pub name: Name,
    pub node: ViewNode,
}

/// Entries in the order of their offsets.
pub(super) struct SortedListing(Vec<ListedNode>);

impl SortedListing {
    pub fn list(&self, offset: u64, add: &mut Lister) -> Result<()> {
        let first = self.0.partition_point(|entry| entry.offset <= offset);
        for entry in &self.0[first..] {
            if !add(entry.offset, &entry.name, entry.node.clone())? {
                break;
            }
        }
        Ok(())
    }

    /// The node at `offset`, if it has this name.
    pub fn get(&self, offset: u64, name: &Name) -> Option<ViewNode> {
        let Ok(index) = self.0.binary_search_by_key(&offset, |entry| entry.offset) else {
            return None;
        };
        let entry = &self.0[index];
        (entry.name == *name).then(|| entry.node.clone())
    }
}

pub(super) struct Listings {
    /// Whether one part of `changes/` shows anything for an old and a new directory.
    pub holds_changes: Cache<(ChangeKind, DirId, DirId), bool>,
    kept: Cache<Subject, Arc<SortedListing>>,
}

impl Listings {
    pub fn new() -> Self {
        Self { holds_changes: Cache::new(KEPT_BYTES / 8), kept: Cache::new(KEPT_BYTES) }
    }

    /// The listing of `subject`. If it is not kept, `make` gives its entries in any order.
    pub fn get(
        &self,
        subject: Subject,
        make: impl FnOnce() -> Result<Vec<ListedNode>>,
    ) -> Result<Arc<SortedListing>> {
        if let Some(kept) = self.kept.get(&subject) {
            return Ok(kept);
        }
        let mut entries = make()?;
        entries.sort_unstable_by_key(|entry| entry.offset);
        let listing = Arc::new(SortedListing(entries));
        self.kept.insert(subject, listing.clone(), (1 + listing.0.len()) * ENTRY_BYTES);
        Ok(listing)
    }

    /// An offset that stays valid while other names come and go. It is above any revision number.
    pub fn offset_of(name: &Name) -> u64 {
        1 << 62 | XxHash3_64::oneshot(name.as_bytes()) >> 3
    }
}
