//! The table of read-only nodes that the kernel holds.
//!
//! A node is kept once for each distinct path and entry, however many revisions have it. A file
//! has one number in all of them, so they share the page cache and `diff -r` skips it unread. The
//! kernel allows a directory only one name, so its number also carries the revision.

use std::hash::{BuildHasher, RandomState};

use rustc_hash::FxHashMap;

use super::ino::{Ino, InoTarget};
use super::node::ViewNode;
use crate::history::RevNo;
use crate::object::{Kind, Name};

/// With more nodes than this, those that a walk of history has left behind are given up.
const ROOMY_TABLE: usize = 30_000;
/// A node is left behind once this many other revisions have been entered without meeting it.
const RECENT_VISITS: u64 = 32;

/// A keyed hash of a path. All revisions' roots have the same one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct PathKey(u64);

impl PathKey {
    pub const REVISION_ROOT: Self = Self(0);
}

pub(super) struct HeldNode {
    pub node: ViewNode,
    pub path: PathKey,
    /// The folder that a generated node is in.
    pub parent: Ino,
    /// Whether it has been opened since the kernel learnt of it.
    pub was_opened: bool,
    /// Its key in `InodeTable::indexes`.
    key: u64,
    /// The kernel's count of lookups, less those that it has forgotten.
    holds: u64,
    /// The number under which it was last looked up or listed.
    last_ino: Ino,
    /// The table's `visits` at that moment.
    last_visit: u64,
}

pub(super) struct InodeTable {
    held: FxHashMap<u32, Box<HeldNode>>,
    /// The index for each key. It outlives the node for a hard link, which keeps its number.
    indexes: FxHashMap<u64, u32>,
    last_index: u32,
    /// The revision that was last entered.
    visiting: RevNo,
    /// How many times that has changed.
    visits: u64,
    /// What `visits` was when nodes that were left behind were last looked for.
    swept_at_visit: u64,
    hasher: RandomState,
}

impl InodeTable {
    pub fn new(root: ViewNode) -> Self {
        let root = HeldNode {
            node: root,
            path: PathKey(1),
            parent: Ino::ROOT,
            was_opened: false,
            key: 0,
            // The root is never freed, however often the kernel forgets it.
            holds: u64::MAX / 2,
            last_ino: Ino::ROOT,
            last_visit: 0,
        };
        let held = FxHashMap::from_iter([(0, Box::new(root))]);
        Self {
            held,
            indexes: FxHashMap::default(),
            last_index: 0,
            visiting: RevNo(0),
            visits: 0,
            swept_at_visit: 0,
            hasher: RandomState::new(),
        }
    }

    pub fn get(&self, index: u32) -> Option<&HeldNode> {
        self.held.get(&index).map(|held| &**held)
    }

    pub fn get_mut(&mut self, index: u32) -> Option<&mut HeldNode> {
        self.held.get_mut(&index).map(|held| &mut **held)
    }

    pub fn nodes(&self) -> impl Iterator<Item = &ViewNode> {
        self.held.values().map(|held| &held.node)
    }

    /// Takes a reference to `node`, which is `name` in the directory `parent`.
    pub fn hold(&mut self, parent: Ino, above: PathKey, name: &Name, node: ViewNode) -> Ino {
        if let InoTarget::Revision(revision) = parent.target()
            && revision != self.visiting
        {
            self.visiting = revision;
            self.visits += 1;
        }
        let path = PathKey(self.hasher.hash_one((above, name, version(&node))));
        let (mut key, revision) = match (&node, parent.target()) {
            // The names of a hard link are one file.
            (ViewNode::Stored(entry), _) if entry.link.is_some() => {
                (self.hasher.hash_one(entry), RevNo(0))
            }
            (
                ViewNode::Stored(entry),
                InoTarget::Table(_, revision) | InoTarget::Revision(revision),
            ) => {
                let revision = if entry.content.kind() == Kind::Dir { revision } else { RevNo(0) };
                (self.hasher.hash_one((path, entry)), revision)
            }
            _ => (self.hasher.hash_one((parent, path)), RevNo(0)),
        };
        // Equal keys are only a hint: nodes are shared only if they are the same.
        let index = loop {
            let Some(&index) = self.indexes.get(&key) else { break self.unused_index() };
            match self.held.get_mut(&index) {
                Some(held) if is_same(&held.node, &node) => {
                    held.holds += 1;
                    held.last_ino = Ino::of_table(index, revision);
                    held.last_visit = self.visits;
                    return held.last_ino;
                }
                Some(_) => key = key.wrapping_add(1),
                // A hard link that was forgotten gets its old number again.
                None => break index,
            }
        };
        self.indexes.insert(key, index);
        let ino = Ino::of_table(index, revision);
        let held = HeldNode {
            node,
            path,
            parent,
            was_opened: false,
            key,
            holds: 1,
            last_ino: ino,
            last_visit: self.visits,
        };
        self.held.insert(index, Box::new(held));
        ino
    }

    /// The stored nodes that the kernel should be asked to forget. It keeps them for as long as
    /// the machine has memory to spare, and so would this table.
    pub fn left_behind(&mut self) -> Vec<Ino> {
        let now = self.visits;
        if self.held.len() <= ROOMY_TABLE || now < self.swept_at_visit + RECENT_VISITS {
            return Vec::new();
        }
        self.swept_at_visit = now;
        let stored = self.held.values().filter(|held| matches!(held.node, ViewNode::Stored(_)));
        stored
            .filter(|held| held.last_visit + RECENT_VISITS < now)
            .map(|held| held.last_ino)
            .collect()
    }

    /// Gives up `count` of the kernel's references. The node goes with the last.
    pub fn release(&mut self, index: u32, count: u64) {
        let Some(held) = self.held.get_mut(&index) else { return };
        held.holds = held.holds.saturating_sub(count);
        if held.holds == 0 {
            if !matches!(&held.node, ViewNode::Stored(entry) if entry.link.is_some()) {
                self.indexes.remove(&held.key);
            }
            self.held.remove(&index);
        }
    }

    fn unused_index(&mut self) -> u32 {
        loop {
            self.last_index = self.last_index.wrapping_add(1);
            if !self.held.contains_key(&self.last_index) {
                return self.last_index;
            }
        }
    }
}

/// Tells apart the generated nodes that one path can lead to.
#[derive(PartialEq, Eq, Hash)]
enum Generated {
    Folder { version: u64 },
    Document { version: u64 },
}

fn version(node: &ViewNode) -> Option<Generated> {
    match node {
        ViewNode::Folder(folder) => Some(Generated::Folder { version: folder.version() }),
        ViewNode::Document(document) => Some(Generated::Document { version: document.version() }),
        _ => None,
    }
}

fn is_same(a: &ViewNode, b: &ViewNode) -> bool {
    match (a, b) {
        (ViewNode::Stored(a), ViewNode::Stored(b)) => a == b,
        _ => version(a) == version(b),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::{Content, Entry, Time};

    #[test]
    fn only_what_recent_revisions_lack_is_left_behind() {
        let fifo = |secs| ViewNode::Stored(Entry::new(Content::Fifo, 0, Time::from_secs(secs)));
        let mut table = InodeTable::new(ViewNode::Work);
        let name = Name::new("f").unwrap();
        let mut meet = |revision, secs| {
            table.hold(Ino::of_revision(RevNo(revision)), PathKey::REVISION_ROOT, &name, fifo(secs))
        };
        let old: Vec<Ino> = (1..=ROOMY_TABLE as i64).map(|secs| meet(1, secs)).collect();
        let shared: Vec<Ino> = (1..50).map(|revision| meet(revision, 0)).collect();
        let left = table.left_behind();
        assert!(left.len() == old.len() && !left.contains(&shared[0]));
        assert!(table.left_behind().is_empty());
    }
}
