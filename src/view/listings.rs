//! The entries of folders that are costly to list, kept so that each is worked out once.

use std::hash::BuildHasher;
use std::sync::Arc;

use super::changes::Part;
use super::node::{Lister, Node};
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
    Refs(super::refs::RefKind, String, Time),
    Versions(TreePath, RevNo, Time),
    Changes(Part, DirId, DirId, Time),
}

/// Entries with their offsets, in the order of those.
pub(super) struct Listing(Vec<(u64, Name, Node)>);

impl Listing {
    pub fn list(&self, offset: u64, add: &mut Lister) -> Result<()> {
        for (next, name, node) in &self.0[self.0.partition_point(|entry| entry.0 <= offset)..] {
            if !add(*next, name, node.clone())? {
                break;
            }
        }
        Ok(())
    }

    /// The node at `offset`, if it has this name.
    pub fn get(&self, offset: u64, name: &Name) -> Option<Node> {
        let index = self.0.binary_search_by_key(&offset, |entry| entry.0).ok()?;
        self.0.get(index).filter(|entry| entry.1 == *name).map(|entry| entry.2.clone())
    }
}

pub(super) struct Listings {
    /// Whether one part of `changes/` shows anything for an old and a new directory.
    pub holds_changes: Cache<(Part, DirId, DirId), bool>,
    kept: Cache<Subject, Arc<Listing>>,
    hasher: std::hash::RandomState,
}

impl Listings {
    pub fn new() -> Self {
        Self {
            holds_changes: Cache::new(KEPT_BYTES / 8),
            kept: Cache::new(KEPT_BYTES),
            hasher: std::hash::RandomState::new(),
        }
    }

    pub fn get(
        &self,
        subject: Subject,
        make: impl FnOnce() -> Result<Vec<(u64, Name, Node)>>,
    ) -> Result<Arc<Listing>> {
        if let Some(kept) = self.kept.get(&subject) {
            return Ok(kept);
        }
        let mut entries = make()?;
        entries.sort_unstable_by_key(|entry| entry.0);
        let listing = Arc::new(Listing(entries));
        self.kept.insert(subject, listing.clone(), (1 + listing.0.len()) * ENTRY_BYTES);
        Ok(listing)
    }

    /// An offset that stays valid while other names come and go. It is above any revision number.
    pub fn offset_of(&self, name: &Name) -> u64 {
        1 << 62 | self.hasher.hash_one(name) >> 3
    }
}
