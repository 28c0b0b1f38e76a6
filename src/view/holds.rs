//! All that the kernel holds of one mount. Each change is noted in the ledger as it is made.

use rustc_hash::{FxHashMap, FxHashSet};

use super::documents::Rendition;
use super::ino::{Ino, InoTarget, TableKey};
use super::inodes::{InodeTable, Parent};
use super::ledger::Ledger;
use super::node::ViewNode;
use super::open_files::{Handle, OpenFiles};
use super::record::{Record, encode_node};
use crate::history::RevNo;
use crate::object::{Entry, Name};
use crate::work::{NodeId, Stale};

pub(crate) struct Holds {
    pub(super) table: InodeTable,
    /// The references to nodes of `work/`, and to the roots of revisions.
    pub(super) counts: FxHashMap<Ino, u64>,
    /// Those of them that an earlier daemon counted. It may have counted one that it never gave.
    pub(super) inherited: FxHashMap<Ino, u64>,
    pub(super) open_files: OpenFiles,
    /// The generated folders that can change, and have been listed since history last did.
    pub(super) listed_folders: FxHashSet<Ino>,
    /// What the kernel is yet to be told.
    pub(super) stale: Vec<Stale>,
    pub(super) held_stores: FxHashSet<NodeId>,
    pub(super) ledger: Ledger,
}

/// References.
impl Holds {
    pub(super) fn new(root: ViewNode) -> Self {
        Self {
            table: InodeTable::new(root),
            counts: FxHashMap::default(),
            inherited: FxHashMap::default(),
            open_files: OpenFiles::default(),
            listed_folders: FxHashSet::default(),
            stale: Vec::new(),
            held_stores: FxHashSet::default(),
            ledger: Ledger::default(),
        }
    }

    pub(super) fn note(&mut self, record: Record) {
        self.ledger.note(|out| _ = out.put(&record));
    }

    /// Must precede the answer to any request that has taken a reference or a handle.
    pub fn flush(&mut self) {
        self.ledger.flush();
    }

    /// Counts a reference to a node of `work/`, or to a revision's root. Says whether it is the first.
    pub(super) fn count(&mut self, ino: Ino) -> bool {
        let count = self.counts.entry(ino).or_default();
        *count += 1;
        let count = *count;
        self.note(Record::Count(ino, count));
        count == 1
    }

    /// Takes a reference to a node of the table. Returns its number and its generation.
    pub(super) fn hold(&mut self, parent: &Parent, name: &Name, node: ViewNode) -> (Ino, u32) {
        let held = self.table.hold(parent, name, node);
        self.ledger.note(|out| match held.holds {
            1 => _ = encode_node(out, held),
            holds => _ = out.put(&Record::Count(held.last_ino, holds)),
        });
        (held.last_ino, held.generation())
    }

    /// Takes one more reference to a node that is in the table, and returns its generation.
    pub(super) fn hold_again(&mut self, key: TableKey) -> Option<u32> {
        let held = self.table.get_mut(key)?;
        held.holds += 1;
        self.ledger.note(|out| _ = out.put(&Record::Count(held.last_ino, held.holds)));
        Some(held.generation())
    }

    /// Gives up references, and returns how many of them there were. The top is held for good.
    pub(super) fn release(&mut self, ino: Ino, count: u64) -> u64 {
        let held = match ino.target() {
            _ if ino == Ino::ROOT => return 0,
            InoTarget::Table(key, _) => self.table.get(key).map(|held| held.holds),
            InoTarget::Work(_) | InoTarget::Revision(_) => self.counts.get(&ino).copied(),
        };
        let Some(held) = held else { return 0 };
        let left = held.saturating_sub(count);
        self.set_count(ino, left);
        self.note(Record::Count(ino, left));
        held - left
    }

    pub(super) fn set_count(&mut self, ino: Ino, count: u64) {
        match ino.target() {
            InoTarget::Table(key, _) => self.table.set_holds(key, count),
            _ if count == 0 => _ = self.counts.remove(&ino),
            _ => _ = self.counts.insert(ino, count),
        }
        if count == 0 {
            self.inherited.remove(&ino);
            self.listed_folders.remove(&ino);
        }
    }

    pub fn has_node(&self, node: NodeId) -> bool {
        node == NodeId::ROOT || self.counts.contains_key(&Ino::of_work(node))
    }

    /// The nodes of `work/` that the kernel holds.
    pub fn work_nodes(&self) -> Vec<NodeId> {
        let node = |ino: &Ino| match ino.target() {
            InoTarget::Work(node) => Some(node),
            _ => None,
        };
        self.counts.keys().filter_map(node).collect()
    }

    /// The revisions whose roots the kernel holds.
    pub fn revisions(&self) -> Vec<RevNo> {
        let revision = |ino: &Ino| match ino.target() {
            InoTarget::Revision(number) => Some(number),
            _ => None,
        };
        self.counts.keys().filter_map(revision).collect()
    }

    /// The inodes that a walk of history has left behind, once there are enough to matter.
    pub fn left_behind(&mut self) -> Vec<Ino> {
        self.table.left_behind()
    }

    /// The stored entries that the kernel holds, and may read even if their revisions are forgotten.
    pub fn entries(&self) -> Vec<Entry> {
        self.table.iter().filter_map(|(_, held)| held.as_stored()).cloned().collect()
    }

    /// What a document has been made as, which is `made` unless it has been made before.
    pub(super) fn first_rendition(&mut self, key: TableKey, made: Rendition) -> Rendition {
        let Some(held) = self.table.get_mut(key) else { return made };
        if let Some(first) = &held.rendition {
            return **first;
        }
        held.rendition = Some(Box::new(made));
        self.ledger.note(|out| _ = encode_node(out, held));
        self.ledger.flush();
        made
    }
}

/// Open files, and what the kernel has cached.
impl Holds {
    /// With no file, the handle is closed.
    pub fn set_open(&mut self, handle: Handle, file: Option<NodeId>) {
        if handle != Handle::READING {
            self.open_files.set(handle, file);
            self.note(Record::Open(handle, file));
            self.flush();
        }
    }

    pub fn is_mappable(&self, node: NodeId) -> bool {
        self.open_files.mappable.contains_key(&node)
    }

    /// The files that may have a shared mapping.
    pub fn mappable(&self) -> Vec<NodeId> {
        self.open_files.mappable.keys().copied().collect()
    }

    /// The files that are open for writing, once for each handle.
    pub fn writable(&self) -> Vec<NodeId> {
        self.open_files.by_handle.values().copied().collect()
    }

    pub fn take_listed_folders(&mut self) -> FxHashSet<Ino> {
        std::mem::take(&mut self.listed_folders)
    }

    /// Notes what the kernel must be told, so that a successor can if this daemon does not get to it.
    pub fn expect(&mut self, stale: &[Stale]) {
        for item in stale {
            self.stale.push(item.clone());
            self.note(Record::Stale(item.clone()));
        }
        self.flush();
    }

    pub fn expected(&self) -> Vec<Stale> {
        self.stale.clone()
    }

    /// Notes that the kernel has been told of the first `count` things that were expected.
    pub fn note_told(&mut self, count: usize) {
        if count > 0 && count == self.stale.len() {
            self.stale = Vec::new();
            self.note(Record::Fresh);
            self.flush();
        }
    }

    pub fn note_held_stores(&mut self, node: NodeId, are_held: bool) {
        if are_held {
            self.held_stores.insert(node);
        } else {
            self.held_stores.remove(&node);
        }
        self.note(Record::Stores(node, are_held));
        self.flush();
    }

    /// The files whose stores wait in memory, or did in the last daemon's.
    pub fn with_held_stores(&self) -> Vec<NodeId> {
        self.held_stores.iter().copied().collect()
    }
}
