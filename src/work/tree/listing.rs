//! The known names of one directory, with offsets that stay valid while names come and go.
//!
//! A name gets an offset when a scan in the order of names first reaches it, and keeps it until it
//! is removed. Names that appear behind the scan get new offsets at the end, as on tmpfs.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use rustc_hash::FxHashMap;

use super::node::NodeId;
use crate::object::Name;

/// The names of one directory that have been looked up or listed.
#[derive(Default)]
pub(in crate::work) struct Listing {
    children: FxHashMap<Name, ListedChild>,
    by_offset: BTreeMap<u64, Name>,
    /// The highest offset that has been given. None is given twice.
    last_offset: u64,
    pub(super) scan: ScanPosition,
}

struct ListedChild {
    id: NodeId,
    /// `None` until the scan has reached the name.
    offset: Option<u64>,
}

#[derive(Default)]
pub(super) enum ScanPosition {
    #[default]
    NotStarted,
    /// All names up to this one have offsets.
    Reached(Name),
    Finished,
}

impl Listing {
    pub fn get(&self, name: &Name) -> Option<NodeId> {
        self.children.get(name).map(|child| child.id)
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.children.values().map(|child| child.id)
    }

    /// A name that is there already keeps its offset.
    pub(super) fn set(&mut self, name: &Name, id: NodeId) {
        let child = self.children.entry(name.clone()).or_insert(ListedChild { id, offset: None });
        child.id = id;
        if self.has_scanned_past(name) {
            self.assign_offset(name);
        }
    }

    pub(super) fn remove(&mut self, name: &Name) {
        if let Some(child) = self.children.remove(name)
            && let Some(offset) = child.offset
        {
            self.by_offset.remove(&offset);
        }
    }

    /// Whether the scan is beyond `name`, and so would not find it.
    pub fn has_scanned_past(&self, name: &Name) -> bool {
        match &self.scan {
            ScanPosition::NotStarted => false,
            ScanPosition::Reached(last) => name <= last,
            ScanPosition::Finished => true,
        }
    }

    /// The lowest offset above `offset` that a name has, and that name.
    pub(super) fn next_after(&self, offset: u64) -> Option<(u64, Name)> {
        let (next, name) = self.by_offset.range((Excluded(offset), Unbounded)).next()?;
        Some((*next, name.clone()))
    }

    /// Gives `name` the next offset, unless it has one or is not there.
    pub(super) fn assign_offset(&mut self, name: &Name) {
        let Some((own_name, child)) = self.children.get_key_value(name) else { return };
        if child.offset.is_some() {
            return;
        }
        // The caller's name may be part of a directory's page, and would keep that in memory.
        let name = own_name.clone();
        self.last_offset += 1;
        let child = ListedChild { id: child.id, offset: Some(self.last_offset) };
        self.by_offset.insert(self.last_offset, name.clone());
        self.children.insert(name, child);
    }
}
