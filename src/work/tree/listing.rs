//! The known names of one directory, with offsets that stay valid while names come and go.
//!
//! A name gets an offset when a scan in the order of names first reaches it, and keeps it until it
//! is removed. Names that appear behind the scan get new offsets at the end, as on tmpfs.
//! A rename within the directory takes its offset along, so renaming each entry that is read ends.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use rustc_hash::FxHashMap;

use super::node::NodeId;
use super::recall::{GivenOffsets, ListedName};
use crate::object::{Name, Time};

/// The names of one directory that have been looked up or listed.
#[derive(Default)]
pub(in crate::work) struct Listing {
    children: FxHashMap<Name, ListedChild>,
    by_offset: BTreeMap<u64, Name>,
    /// The highest offset that has been given. None is given twice.
    last_offset: u64,
    pub(super) scan: ScanPosition,
    /// That of the directory's `Identity`.
    pub since: Option<Time>,
    /// Whether any of its names may have a row. Only one that has a row itself, or has changed, can.
    pub has_rows: bool,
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
        if self.children.get(name).is_some_and(|child| child.offset.is_none()) {
            self.set_offset(name, self.last_offset + 1);
        }
    }

    pub fn use_offsets_up_to(&mut self, offset: u64) {
        self.last_offset = self.last_offset.max(offset);
    }

    /// Moves `name` to an offset, unless another has that.
    pub fn set_offset(&mut self, name: &Name, offset: u64) {
        self.use_offsets_up_to(offset);
        // The caller's name may be part of a directory's page, and would keep that in memory.
        let Some((name, mut child)) = self.children.remove_entry(name) else {
            return;
        };
        if !self.by_offset.contains_key(&offset) {
            if let Some(old) = child.offset.replace(offset) {
                self.by_offset.remove(&old);
            }
            self.by_offset.insert(offset, name.clone());
        }
        self.children.insert(name, child);
    }

    pub fn offset_of(&self, name: &Name) -> Option<u64> {
        self.children.get(name)?.offset
    }

    pub fn given_offsets(&self) -> GivenOffsets {
        let listed = |(name, child): (&Name, &ListedChild)| {
            Some(ListedName { offset: child.offset?, name: name.clone(), id: child.id })
        };
        GivenOffsets {
            last: self.last_offset,
            names: self.children.iter().filter_map(listed).collect(),
        }
    }

    pub fn names(&self) -> impl Iterator<Item = (&Name, NodeId)> {
        self.children.iter().map(|(name, child)| (name, child.id))
    }
}
