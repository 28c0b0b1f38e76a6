//! The table of read-only nodes that the kernel holds.
//!
//! A node is kept once for each distinct path and entry, however many revisions have it. A file has
//! one number in all of them, so they share the page cache and `diff -r` skips it unread. The kernel
//! allows a directory only one name, so that has a number for each revision.
//!
//! A number is made of a hash of the path and the entry, and a revision that has them. So it can be
//! looked up long after the table has dropped it.

use rustc_hash::FxHashMap;
use twox_hash::XxHash3_64;

use super::documents::Rendition;
use super::ino::{Ino, InoTarget, TableKey};
use super::node::ViewNode;
use crate::history::RevNo;
use crate::object::{Encode, Entry, Kind, Name, TreePath};

/// With more nodes than this, those that a walk of history has left behind are given up.
const ROOMY_TABLE: usize = 30_000;
/// A node is left behind once this many other revisions have been entered without meeting it.
const RECENT_VISITS: u64 = 32;
/// Or once so many others have been met since, as in a walk of one huge revision.
const RECENT_HOLDS: u32 = 200_000;

/// A hash of a path. All revisions' roots have the same one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct PathKey(pub u64);

impl PathKey {
    pub const REVISION_ROOT: Self = Self(0);
    pub const TOP: Self = Self(1);

    pub fn join(self, name: &Name) -> Self {
        Self(XxHash3_64::oneshot_with_seed(self.0, name.as_bytes()))
    }

    /// The hash of a stored node at this path. The names of a hard link are one file.
    pub fn hash_with(self, entry: &Entry) -> u64 {
        let path = if entry.link.is_some() { 0 } else { self.0 };
        XxHash3_64::oneshot_with_seed(path, &entry.to_bytes())
    }
}

/// A read-only directory in which a name is looked up or listed.
pub(super) struct Parent {
    pub ino: Ino,
    pub node: ViewNode,
    pub path: PathKey,
    pub names: TreePath,
}

pub(super) struct HeldNode {
    /// `None` for a generated node of an earlier daemon, until `names` has been followed again.
    pub node: Option<ViewNode>,
    pub hash: u64,
    pub path: PathKey,
    /// For a stored directory in a revision, its path there. For a generated node, a path from the
    /// mount point that will always lead to it.
    pub names: TreePath,
    /// The number under which it was last looked up or listed.
    pub last_ino: Ino,
    /// The directory that it was in then.
    pub parent: Ino,
    /// The kernel's count of lookups, less those that it has forgotten.
    pub holds: u64,
    /// Whether it has been opened since the kernel learnt of it.
    pub was_opened: bool,
    /// Of a document that has been made.
    pub rendition: Option<Box<Rendition>>,
    /// The table's `visits` when it was last looked up or listed.
    pub last_visit: u64,
    /// And its `hold_count`.
    pub last_hold: u32,
}

impl HeldNode {
    /// With the number, it tells the node from all others. The kernel puts both in a file handle.
    pub fn generation(&self) -> u32 {
        (self.hash >> 32) as u32
    }

    pub fn as_stored(&self) -> Option<&Entry> {
        self.node.as_ref()?.as_stored()
    }
}

pub(super) struct InodeTable {
    held: FxHashMap<TableKey, Box<HeldNode>>,
    /// By hash, the number of each hard link that has been met, which it keeps.
    links: FxHashMap<u64, Ino>,
    /// The revision that was last entered.
    visiting: RevNo,
    /// How many times that has changed.
    visits: u64,
    /// What `visits` was when nodes that were left behind were last looked for.
    swept_at_visit: u64,
    /// Counts lookups and listed names, and wraps around.
    hold_count: u32,
    swept_at_hold: u32,
}

impl InodeTable {
    pub fn new(root: ViewNode) -> Self {
        let root = HeldNode {
            node: Some(root),
            hash: 0,
            path: PathKey::TOP,
            names: TreePath::root(),
            last_ino: Ino::ROOT,
            parent: Ino::ROOT,
            holds: 1,
            was_opened: false,
            rendition: None,
            last_visit: 0,
            last_hold: 0,
        };
        Self {
            held: FxHashMap::from_iter([(TableKey::ROOT, Box::new(root))]),
            links: FxHashMap::default(),
            visiting: RevNo(0),
            visits: 0,
            swept_at_visit: 0,
            hold_count: 0,
            swept_at_hold: 0,
        }
    }

    pub fn get(&self, key: TableKey) -> Option<&HeldNode> {
        self.held.get(&key).map(|held| &**held)
    }

    pub fn get_mut(&mut self, key: TableKey) -> Option<&mut HeldNode> {
        self.held.get_mut(&key).map(|held| &mut **held)
    }

    pub fn iter(&self) -> impl Iterator<Item = (TableKey, &HeldNode)> {
        self.held.iter().map(|(key, held)| (*key, &**held))
    }

    /// Takes a reference to `node`, which is `name` in `parent`.
    pub fn hold(&mut self, parent: &Parent, name: &Name, node: ViewNode) -> &HeldNode {
        let revision = match parent.ino.target() {
            InoTarget::Table(_, revision) | InoTarget::Revision(revision) => revision,
            InoTarget::Work(_) => RevNo(0),
        };
        if matches!(parent.node, ViewNode::Revision(_)) && revision != self.visiting {
            self.visiting = revision;
            self.visits += 1;
        }
        let path = parent.path.join(name);
        let (path, hash) = match node.as_stored() {
            Some(entry) => (path, path.hash_with(entry)),
            None => {
                let hash = XxHash3_64::oneshot_with_seed(path.0, &node.version().to_le_bytes());
                (PathKey(hash), hash)
            }
        };
        let key = self.key_for(hash, revision, &node);
        let is_dir = node.as_stored().is_some_and(|entry| entry.content.kind() == Kind::Dir);
        let mut ino = key.in_revision(revision);
        if node.as_stored().is_some_and(|entry| entry.link.is_some()) {
            let first = *self.links.entry(hash).or_insert(ino);
            ino = if matches!(first.target(), InoTarget::Table(old, _) if old == key) {
                first
            } else {
                ino
            };
        }
        let held = self.held.entry(key).or_insert_with(|| {
            let names = match &node {
                ViewNode::Stored(_) if !is_dir || revision == RevNo(0) => TreePath::root(),
                _ => parent.names.join(node.lasting_name().as_ref().unwrap_or(name)),
            };
            Box::new(HeldNode {
                node: None,
                hash,
                path,
                names,
                last_ino: ino,
                parent: parent.ino,
                holds: 0,
                was_opened: false,
                rendition: None,
                last_visit: 0,
                last_hold: 0,
            })
        });
        held.node.get_or_insert(node);
        held.holds += 1;
        held.last_visit = self.visits;
        self.hold_count = self.hold_count.wrapping_add(1);
        held.last_hold = self.hold_count;
        if is_dir {
            held.last_ino = ino;
            held.parent = parent.ino;
        }
        held
    }

    /// Equal keys are only a hint: nodes are shared only if they are the same.
    fn key_for(&self, hash: u64, revision: RevNo, node: &ViewNode) -> TableKey {
        let mut tried = hash;
        loop {
            let key = TableKey::new(tried, revision);
            if self
                .get(key)
                .is_none_or(|held| held.hash == hash && held.as_stored() == node.as_stored())
            {
                return key;
            }
            tried = tried.wrapping_add(1);
        }
    }

    /// Adds a node of an earlier daemon.
    pub fn insert(&mut self, node: HeldNode) {
        if let InoTarget::Table(key, _) = node.last_ino.target() {
            self.held.insert(key, Box::new(node));
        }
    }

    /// The stored nodes that the kernel should be asked to forget. It keeps them for as long as
    /// the machine has memory to spare, and so would this table.
    pub fn left_behind(&mut self) -> Vec<Ino> {
        let now = self.visits;
        let holds_since = |count: u32| self.hold_count.wrapping_sub(count);
        let is_huge = self.held.len() > RECENT_HOLDS as usize
            && holds_since(self.swept_at_hold) > RECENT_HOLDS / 8;
        let has_moved_on =
            self.held.len() > ROOMY_TABLE && now >= self.swept_at_visit + RECENT_VISITS;
        if !is_huge && !has_moved_on {
            return Vec::new();
        }
        let is_old = |held: &HeldNode| {
            held.last_visit + RECENT_VISITS < now
                || (is_huge && holds_since(held.last_hold) > RECENT_HOLDS)
        };
        let stored = self.held.values().filter(|held| held.as_stored().is_some());
        let old = stored.filter(|held| is_old(held)).map(|held| held.last_ino).collect();
        self.swept_at_visit = now;
        self.swept_at_hold = self.hold_count;
        old
    }

    /// The node goes with the kernel's last reference.
    pub fn set_holds(&mut self, key: TableKey, holds: u64) {
        if holds == 0 {
            self.held.remove(&key);
        } else if let Some(held) = self.held.get_mut(&key) {
            held.holds = holds;
        }
    }
}
