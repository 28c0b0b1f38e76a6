//! The tree of the nodes that are in memory: loading, naming and freeing them.
//!
//! A node is *clean* if it is just what its directory's stored base says, and *pending* otherwise.
//! Every name of a pending node is an edit in a pending directory, and the root is always pending.
//! So the pending nodes describe the tree by themselves, whatever the branch's head is.

use std::collections::hash_map::Entry as MapEntry;
use std::sync::Arc;

use nix::errno::Errno;
use rustc_hash::{FxHashMap, FxHashSet};
use twox_hash::XxHash3_64;

use super::extents::{FileBody, Generation};
use super::identity::{Identities, Identity, Removal};
use super::listing::Listing;
use super::node::{DirBody, Node, NodeId, Stat};
use super::recall::Absent;
use super::receipts::Receipts;
use crate::error::Result;
use crate::history::RefName;
use crate::object::{Entry, LinkId, Name, Source, Time, TreePath, with_stack};
use crate::store::Batch;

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

    /// That of a directory's `Identity`.
    pub fn since(&self) -> Option<Time> {
        self.listing.as_ref()?.since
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
    /// The nodes that have no name and are held. They are pending, so that a checkpoint has them.
    pub orphans: FxHashSet<NodeId>,
    /// Where those of them were that a change of the base has replaced.
    pub former_paths: FxHashMap<NodeId, TreePath>,
    pub identities: Identities,
    pub absent: Absent,
    pub receipts: Receipts,
}

impl Tree {
    /// A tree that shows the stored directory `root`.
    pub fn new(root: &Entry, identities: Identities) -> Self {
        let mut tree = Self {
            slots: FxHashMap::default(),
            pending: FxHashSet::default(),
            clean_links: FxHashMap::default(),
            dirs_with_links: FxHashSet::default(),
            generation: Generation::default(),
            orphans: FxHashSet::default(),
            former_paths: FxHashMap::default(),
            identities,
            absent: Absent::default(),
            receipts: Receipts::default(),
        };
        let mut root = Node::new(root);
        if let Some(times) = tree.identities.family.root_times {
            (root.meta.ctime, root.meta.atime) = times;
        }
        tree.make_pending(NodeId::ROOT, root);
        tree
    }

    /// Takes the place of `older` under the mounts that hold its nodes.
    pub fn succeed(&mut self, older: &mut Self) {
        self.identities.is_kept |= older.identities.is_kept;
        self.identities.skip_past(older.identities.new_id());
    }

    /// Adds the rows of identities that are unsaved to `batch`, with the root's times.
    pub fn add_identities_to(&mut self, batch: &mut Batch, branch: &RefName) -> Result<()> {
        let meta = &self.node(NodeId::ROOT)?.meta;
        self.identities.family.root_times = Some((meta.ctime, meta.atime));
        self.identities.add_to(batch, branch)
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
        if self.is_replaced(id)? {
            return Err(Errno::ESTALE.into());
        }
        Ok(())
    }

    pub fn is_replaced(&self, id: NodeId) -> Result<bool> {
        Ok(self.slot(id)?.was_replaced && self.path(id).is_none())
    }

    /// Has the replaced files that `is_meant` picks count as deleted, so that no write brings them back.
    pub fn abandon_replaced(&mut self, is_meant: impl Fn(NodeId, &TreePath) -> bool) {
        for (id, _) in self.former_paths.extract_if(|id, path| is_meant(*id, path)) {
            if let Some(slot) = self.slots.get_mut(&id) {
                slot.was_replaced = false;
            }
        }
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
        let known = self.known_child(dir, name);
        if let Some(id) = known.filter(|id| self.slots.contains_key(id)) {
            return Ok(id);
        }
        let (identity, has_row) = self.identity_of(dir, name, entry)?;
        let id = known.or(self.loaded_link(entry)).unwrap_or_else(|| self.unclaimed(identity.id));
        // A copy, so that the name does not keep its directory's page in memory.
        let name = name.detached();
        self.listing(dir)?.set(&name, id);
        let slot = self.slots.entry(id).or_insert_with(|| {
            let mut node = Node::new(entry);
            node.meta.ctime = identity.ctime;
            node.meta.atime = identity.atime;
            Slot::new(node)
        });
        slot.add_dentry(dir, name);
        slot.references += self.absent.references.remove(&id).unwrap_or(0);
        if slot.node.as_dir().is_some() {
            let listing = slot.listing.get_or_insert_default();
            listing.since = identity.since;
            listing.has_rows = has_row;
        }
        self.absent.evicted.remove(&id);
        self.absent.hints.remove(&id);
        if entry.link.is_some() {
            self.clean_links.insert(entry.clone(), id);
        }
        Ok(id)
    }

    /// That of an entry of `dir`'s base, and whether it is from a row.
    pub fn identity_of(&self, dir: NodeId, name: &Name, entry: &Entry) -> Result<(Identity, bool)> {
        let listing = self.slots.get(&dir).and_then(|slot| slot.listing.as_ref());
        if listing.is_none_or(|listing| listing.has_rows)
            && let Some(identity) = self.identities.find(dir, name, entry)?
        {
            return Ok((identity, true));
        }
        Ok((Identity::derived(dir, name, entry, listing.and_then(|listing| listing.since)), false))
    }

    /// Writes a row for each name of a clean node.
    pub fn keep_identity(&mut self, id: NodeId) {
        let Some(slot) = self.slots.get(&id) else { return };
        let meta = &slot.node.meta;
        let identity = Identity { id, ctime: meta.ctime, atime: meta.atime, since: slot.since() };
        let entry = slot.node.base_entry();
        for Dentry { dir, name } in &slot.dentries {
            self.identities.put(*dir, name, &entry, identity);
        }
    }

    /// `id`, unless another node has that, as it may after rows have been lost.
    fn unclaimed(&self, mut id: NodeId) -> NodeId {
        while self.slots.contains_key(&id) || self.absent.evicted.contains_key(&id) {
            id = NodeId::derived(XxHash3_64::oneshot(&id.0.to_le_bytes()));
        }
        id
    }

    /// The clean node of a hard link that has been loaded by another of its names.
    pub fn loaded_link(&self, entry: &Entry) -> Option<NodeId> {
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
        let is_dir = node.as_dir().is_some();
        let slot = match self.slots.entry(id) {
            MapEntry::Occupied(mut slot) => {
                slot.get_mut().node = Arc::new(node);
                slot.into_mut()
            }
            MapEntry::Vacant(slot) => slot.insert(Slot::new(node)),
        };
        if is_dir {
            slot.listing.get_or_insert_default().has_rows = true;
        }
        self.pending.insert(id);
        // In a replay the ids come from the log.
        self.identities.skip_past(id);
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
                if self.orphans.remove(&child) {
                    self.slot_mut(child)?.was_replaced = false;
                    self.former_paths.remove(&child);
                }
            }
            None => self.listing(dir)?.remove(name),
        }
        if let Some(displaced) = displaced
            && self.absent.evicted.remove(&displaced).is_none()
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
            // A directory that was made and removed between two snapshots has no rows.
            if listing.has_rows && slot.node.as_dir().is_some_and(|dir| dir.base.entries > 0) {
                self.identities.remove_dir(id, Removal::Emptied);
            }
            for child in listing.nodes() {
                self.absent.evicted.remove(&child);
                let Some(child_slot) = self.slots.get_mut(&child) else { continue };
                child_slot.dentries.retain(|dentry| dentry.dir != id);
                with_stack(|| self.reap(child));
            }
        }
        self.forget_clean_link(id);
        if is_held {
            self.pending.insert(id);
            self.orphans.insert(id);
        } else {
            self.slots.remove(&id);
            self.pending.remove(&id);
            self.orphans.remove(&id);
            self.former_paths.remove(&id);
        }
    }

    /// Reaps the pending nodes, which a replay leaves alone.
    pub fn reap_all(&mut self) {
        for id in self.pending.clone() {
            self.reap(id);
        }
    }

    /// Gives up references. A node that its directory could load again just as it is leaves memory,
    /// and only its number is kept.
    pub fn release(&mut self, id: NodeId, count: u64) {
        let Some(slot) = self.slots.get_mut(&id) else {
            if let Some(references) = self.absent.references.get_mut(&id) {
                *references = references.saturating_sub(count);
            }
            return;
        };
        slot.references = slot.references.saturating_sub(count);
        let meta = &slot.node.meta;
        // A directory has the numbers of its children, and a hard link has its other names.
        let is_plain = meta.link.is_none() && slot.node.as_dir().is_none();
        let can_return = is_plain && self.identities.is_kept && !self.pending.contains(&id);
        if slot.references == 0 && can_return {
            self.absent.evicted.extend(slot.dentries.pop().map(|dentry| (id, dentry)));
            self.slots.remove(&id);
        } else {
            self.reap(id);
        }
    }
}
