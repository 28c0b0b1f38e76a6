//! The tree of the nodes that are in memory: loading, naming and freeing them.
//!
//! A node is *clean* if it is just what its directory's stored base says, and *pending* otherwise.
//! Every name of a pending node is an edit in a pending directory, and the root is always pending.
//! So the pending nodes describe the tree by themselves, whatever the branch's head is.

use std::collections::hash_map::Entry as MapEntry;
use std::sync::Arc;

use nix::errno::Errno;
use rustc_hash::{FxHashMap, FxHashSet};

use super::extents::{FileBody, Generation};
use super::listing::Listing;
use super::node::{DirBody, Node, NodeId, Stat};
use crate::error::Result;
use crate::object::{Entry, LinkId, Name, Source, TreePath, with_stack};

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(in crate::work) struct Dentry {
    pub dir: NodeId,
    pub name: Name,
}

/// A node, with what the tree knows of it that a snapshot does not share.
pub(in crate::work) struct Slot {
    pub node: Arc<Node>,
    /// The names that lead here. A clean hard link may have more than have been loaded.
    pub dentries: Vec<Dentry>,
    /// How many references mounts hold: FUSE's lookup count.
    pub references: u64,
    /// Whether a change of the base has taken a name from it, or from a directory above it.
    pub was_replaced: bool,
    /// For a directory, the names in it that have been looked up or listed.
    pub listing: Option<Box<Listing>>,
}

impl Slot {
    fn new(node: Node) -> Self {
        Self {
            node: Arc::new(node),
            dentries: Vec::new(),
            references: 0,
            was_replaced: false,
            listing: None,
        }
    }

    fn add_dentry(&mut self, dir: NodeId, name: Name) {
        // Nearly every node has one name, and a plain `push` would make room for four.
        self.dentries.reserve_exact(1);
        self.dentries.push(Dentry { dir, name });
    }
}

pub(in crate::work) struct Tree {
    pub slots: FxHashMap<NodeId, Slot>,
    pub pending: FxHashSet<NodeId>,
    /// Clean hard-linked nodes by their entry, so that a second name finds the same node.
    pub clean_links: FxHashMap<Entry, NodeId>,
    /// Pending directories with hard links somewhere in their base. It may hold others too.
    pub dirs_with_links: FxHashSet<NodeId>,
    /// That of the extents which are laid from now on.
    pub generation: Generation,
    next_id: u64,
}

impl Tree {
    /// A tree that shows the stored directory `root`.
    pub fn new(root: &Entry) -> Self {
        let mut tree = Self {
            slots: FxHashMap::default(),
            pending: FxHashSet::default(),
            clean_links: FxHashMap::default(),
            dirs_with_links: FxHashSet::default(),
            generation: Generation::default(),
            next_id: 0,
        };
        tree.make_pending(NodeId::ROOT, Node::new(root));
        tree
    }

    /// Keeps this tree from giving out an id that `older` has, which a kernel may still hold.
    pub fn avoid_ids_of(&mut self, older: &Self) {
        self.next_id = self.next_id.max(older.next_id);
    }

    pub fn new_id(&mut self) -> NodeId {
        let id = NodeId(self.next_id);
        self.next_id += 1;
        id
    }

    /// Fails with `ESTALE` if the node is not in memory, as do all that take a node's id.
    pub fn slot(&self, id: NodeId) -> Result<&Slot> {
        self.slots.get(&id).ok_or_else(|| Errno::ESTALE.into())
    }

    pub fn slot_mut(&mut self, id: NodeId) -> Result<&mut Slot> {
        self.slots.get_mut(&id).ok_or_else(|| Errno::ESTALE.into())
    }

    pub fn node(&self, id: NodeId) -> Result<&Node> {
        Ok(&self.slot(id)?.node)
    }

    /// The node is copied first if a snapshot shares it, so that the snapshot sees no change.
    pub fn node_mut(&mut self, id: NodeId) -> Result<&mut Node> {
        Ok(Arc::make_mut(&mut self.slot_mut(id)?.node))
    }

    /// A regular file, which may have been unlinked.
    pub fn file(&self, id: NodeId) -> Result<&FileBody> {
        self.node(id)?.as_file().ok_or_else(|| Errno::EINVAL.into())
    }

    /// A directory that has not been removed.
    pub fn dir(&self, id: NodeId) -> Result<&DirBody> {
        let slot = self.slot(id)?;
        let dir = slot.node.as_dir().ok_or(Errno::ENOTDIR)?;
        if slot.dentries.is_empty() && id != NodeId::ROOT {
            return Err(Errno::ENOENT.into());
        }
        Ok(dir)
    }

    /// Whether the node is in memory, is a directory, and has not been removed.
    pub fn is_live_dir(&self, id: NodeId) -> bool {
        self.dir(id).is_ok()
    }

    pub fn listing(&mut self, dir: NodeId) -> Result<&mut Listing> {
        Ok(self.slot_mut(dir)?.listing.get_or_insert_default())
    }

    pub fn stat(&self, id: NodeId) -> Result<Stat> {
        let slot = self.slot(id)?;
        let name_count = match slot.node.meta.link {
            // Not all its names need have been loaded.
            Some(link) if !self.pending.contains(&id) => link.count,
            _ => slot.dentries.len() as u32 + u32::from(id == NodeId::ROOT),
        };
        Ok(slot.node.stat(name_count))
    }

    /// The directory that has the node's first name. The root and an unlinked node have none.
    pub fn parent(&self, id: NodeId) -> Option<NodeId> {
        Some(self.slots.get(&id)?.dentries.first()?.dir)
    }

    /// One of a node's paths, unless it has been unlinked.
    pub fn path(&self, mut id: NodeId) -> Option<TreePath> {
        let mut names = Vec::new();
        while id != NodeId::ROOT {
            let dentry = self.slots.get(&id)?.dentries.first()?;
            names.push(&dentry.name);
            id = dentry.dir;
        }
        let mut path = TreePath::root();
        for name in names.into_iter().rev() {
            path.push(name);
        }
        Some(path)
    }

    /// Refuses a node that has lost its names to a change of the base, since a change to it would be
    /// kept nowhere. The kernel may have resolved its path any time ago, and on `ESTALE` does so again.
    pub fn require_current(&self, id: NodeId) -> Result<()> {
        if self.slot(id)?.was_replaced && self.path(id).is_none() {
            return Err(Errno::ESTALE.into());
        }
        Ok(())
    }

    /// The path of each of a node's names that has been loaded.
    pub fn paths(&self, id: NodeId) -> impl Iterator<Item = TreePath> {
        let dentries = self.slots.get(&id).into_iter().flat_map(|slot| &slot.dentries);
        dentries.filter_map(|dentry| Some(self.path(dentry.dir)?.join(&dentry.name)))
    }

    /// The node that a name is known to lead to. It may have been dropped from memory since.
    pub fn known_child(&self, dir: NodeId, name: &Name) -> Option<NodeId> {
        self.slots.get(&dir)?.listing.as_ref()?.get(name)
    }

    /// The node at `name` in `dir`, which is loaded if need be.
    pub fn child(
        &mut self,
        source: &dyn Source,
        dir: NodeId,
        name: &Name,
    ) -> Result<Option<NodeId>> {
        let body = self.dir(dir)?;
        if let Some(edit) = body.edits.get(name) {
            return Ok(*edit);
        }
        if let Some(known) = self.known_child(dir, name)
            && self.slots.contains_key(&known)
        {
            return Ok(Some(known));
        }
        match body.base.get(source, name.as_bytes())? {
            Some(entry) => Ok(Some(self.load(dir, name, &entry)?)),
            None => Ok(None),
        }
    }

    /// The node at `path`, which is loaded if need be. Symlinks are not followed.
    pub fn find(&mut self, source: &dyn Source, path: &TreePath) -> Result<Option<NodeId>> {
        let mut id = NodeId::ROOT;
        for name in path.names() {
            if !self.is_live_dir(id) {
                return Ok(None);
            }
            let Some(child) = self.child(source, id, &name)? else { return Ok(None) };
            id = child;
        }
        Ok(Some(id))
    }

    /// The clean node for an entry of `dir`'s base.
    pub fn load(&mut self, dir: NodeId, name: &Name, entry: &Entry) -> Result<NodeId> {
        let id = match self.known_child(dir, name) {
            Some(id) if self.slots.contains_key(&id) => return Ok(id),
            // It has left memory, and comes back with the same inode number.
            Some(id) => id,
            None => self.loaded_link(entry).unwrap_or_else(|| self.new_id()),
        };
        // A copy, so that the name does not keep its directory's page in memory.
        let name = name.detached();
        self.listing(dir)?.set(&name, id);
        let slot = self.slots.entry(id).or_insert_with(|| Slot::new(Node::new(entry)));
        slot.add_dentry(dir, name);
        if entry.link.is_some() {
            self.clean_links.insert(entry.clone(), id);
        }
        Ok(id)
    }

    /// The clean node of a hard link that has been loaded by another of its names.
    fn loaded_link(&self, entry: &Entry) -> Option<NodeId> {
        if entry.link.is_some() { self.clean_links.get(entry).copied() } else { None }
    }

    /// Loads every name of a clean hard-linked node, so that its dentries are complete.
    ///
    /// Any stored name lies below the base of some pending directory, if only the root's. The
    /// search starts from each, and goes only where the range of link ids has `link`.
    pub fn load_links(&mut self, source: &dyn Source, entry: &Entry, link: LinkId) -> Result<()> {
        self.dirs_with_links.retain(|dir| self.pending.contains(dir));
        let mut dirs: Vec<NodeId> =
            self.dirs_with_links.iter().copied().filter(|dir| self.may_hold(*dir, link)).collect();
        while let Some(dir) = dirs.pop() {
            for (name, found) in self.dir(dir)?.base.entries_linking(source, link)? {
                let is_dir = found.as_dir().is_some();
                let is_wanted = is_dir || found == *entry;
                // An edit hides the stored entry. If it is a directory, that is a start of its own.
                if !is_wanted || self.dir(dir)?.edits.contains_key(&name) {
                    continue;
                }
                let id = self.load(dir, &name, &found)?;
                if is_dir {
                    dirs.push(id);
                }
            }
        }
        Ok(())
    }

    /// Whether the directory's base may have a name of `link`, at any depth.
    fn may_hold(&self, dir: NodeId, link: LinkId) -> bool {
        // One that has been removed holds nothing.
        let Ok(dir) = self.dir(dir) else { return false };
        dir.base.links.is_some_and(|range| range.contains(link))
    }

    /// Makes `node` the pending node with this id. One that had the id passes on its names.
    pub fn make_pending(&mut self, id: NodeId, node: Node) {
        self.forget_clean_link(id);
        if node.as_dir().is_some_and(|dir| dir.base.links.is_some()) {
            self.dirs_with_links.insert(id);
        }
        match self.slots.entry(id) {
            MapEntry::Occupied(mut slot) => slot.get_mut().node = Arc::new(node),
            MapEntry::Vacant(slot) => {
                slot.insert(Slot::new(node));
            }
        }
        self.pending.insert(id);
        // In a replay the ids come from the log.
        self.next_id = self.next_id.max(id.0 + 1);
    }

    /// Keeps names that are loaded from now on from leading to this node.
    fn forget_clean_link(&mut self, id: NodeId) {
        let Some(slot) = self.slots.get(&id) else { return };
        if slot.node.meta.link.is_none() {
            return;
        }
        let entry = slot.node.base_entry();
        if self.clean_links.get(&entry) == Some(&id) {
            self.clean_links.remove(&entry);
        }
    }

    /// Points a name at a node or at nothing, in the listing and the dentries. The directory's
    /// edits are left to the caller. Returns any node that lost the name, which the caller must
    /// `reap`.
    pub fn set_child(
        &mut self,
        dir: NodeId,
        name: &Name,
        child: Option<NodeId>,
    ) -> Result<Option<NodeId>> {
        let displaced = self.known_child(dir, name);
        if displaced == child {
            return Ok(None);
        }
        match child {
            Some(child) => {
                self.slot_mut(child)?.add_dentry(dir, name.clone());
                self.listing(dir)?.set(name, child);
            }
            None => self.listing(dir)?.remove(name),
        }
        if let Some(displaced) = displaced
            && let Some(slot) = self.slots.get_mut(&displaced)
        {
            slot.dentries.retain(|dentry| dentry.dir != dir || dentry.name != *name);
        }
        Ok(displaced)
    }

    /// Frees a node that has no name left, once no mount holds it. All below it lose their names.
    /// A node that has a name is left alone.
    pub fn reap(&mut self, id: NodeId) {
        let Some(slot) = self.slots.get_mut(&id) else { return };
        if id == NodeId::ROOT || !slot.dentries.is_empty() {
            return;
        }
        let is_held = slot.references > 0;
        if let Some(listing) = slot.listing.take() {
            for child in listing.nodes() {
                let Some(child_slot) = self.slots.get_mut(&child) else { continue };
                child_slot.dentries.retain(|dentry| dentry.dir != id);
                with_stack(|| self.reap(child));
            }
        }
        if !is_held {
            self.forget_clean_link(id);
            self.slots.remove(&id);
            self.pending.remove(&id);
        }
    }

    /// Gives up references. A node that its directory could load again just as it is leaves memory,
    /// and only its number is kept.
    pub fn release(&mut self, id: NodeId, count: u64) {
        let Some(slot) = self.slots.get_mut(&id) else { return };
        slot.references = slot.references.saturating_sub(count);
        let meta = &slot.node.meta;
        // A directory has the numbers of its children, and a hard link has its other names.
        let is_plain = meta.link.is_none() && slot.node.as_dir().is_none();
        // A stored entry has only the mtime.
        let has_one_time = meta.ctime == meta.attrs.mtime && meta.atime == meta.attrs.mtime;
        if slot.references == 0 && is_plain && has_one_time && !self.pending.contains(&id) {
            self.slots.remove(&id);
        } else {
            self.reap(id);
        }
    }
}
