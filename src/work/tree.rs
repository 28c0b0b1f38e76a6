//! The nodes of `work/` that are in memory, and applying operations to them.
//!
//! A node is *clean* if it is just what its directory's stored base says, and *pending* otherwise.
//! Every name of a pending node is an edit in a pending directory, and the root is always pending.
//! So the pending nodes describe the tree by themselves, whatever the branch's head is.

use std::sync::Arc;

use nix::errno::Errno;
use rustc_hash::{FxHashMap, FxHashSet};

use super::extents::Generation;
use super::listing::Listing;
use super::node::{Body, DirBody, Node, NodeId, Stat};
use super::op::{Action, Binding, Op};
use crate::error::Result;
use crate::object::{Entry, LinkId, Name, Source, TreePath, malformed, with_stack};

pub(super) struct Slot {
    pub node: Arc<Node>,
    /// The directories and names that lead here. A clean hard link may have more than are known.
    pub places: Vec<(NodeId, Name)>,
    /// The references that mounts hold.
    pub holds: u64,
    pub listing: Option<Box<Listing>>,
}

pub(super) struct Tree {
    pub slots: FxHashMap<NodeId, Slot>,
    pub pending: FxHashSet<NodeId>,
    /// Clean hard-linked nodes by their entry, so that a second name finds the same node.
    pub clean_links: FxHashMap<Entry, NodeId>,
    /// Pending directories with hard links somewhere in their base. It may hold others too.
    pub linking_dirs: FxHashSet<NodeId>,
    pub generation: Generation,
    next_node: u64,
}

impl Tree {
    pub fn new(root: &Entry) -> Self {
        let mut tree = Self {
            slots: FxHashMap::default(),
            pending: FxHashSet::default(),
            clean_links: FxHashMap::default(),
            linking_dirs: FxHashSet::default(),
            generation: Generation::default(),
            next_node: 0,
        };
        tree.make_pending(NodeId::ROOT, Node::new(root));
        tree
    }

    pub fn new_id(&mut self) -> NodeId {
        self.next_node += 1;
        NodeId(self.next_node - 1)
    }

    pub fn slot(&self, id: NodeId) -> Result<&Slot> {
        self.slots.get(&id).ok_or_else(|| Errno::ESTALE.into())
    }

    pub fn slot_mut(&mut self, id: NodeId) -> Result<&mut Slot> {
        self.slots.get_mut(&id).ok_or_else(|| Errno::ESTALE.into())
    }

    pub fn node(&self, id: NodeId) -> Result<&Node> {
        self.slot(id).map(|slot| &*slot.node)
    }

    pub fn node_mut(&mut self, id: NodeId) -> Result<&mut Node> {
        self.slot_mut(id).map(|slot| Arc::make_mut(&mut slot.node))
    }

    /// A directory that has not been removed.
    pub fn dir(&self, id: NodeId) -> Result<&DirBody> {
        let slot = self.slot(id)?;
        let dir = slot.node.as_dir().ok_or(Errno::ENOTDIR)?;
        if slot.places.is_empty() && id != NodeId::ROOT {
            Err(Errno::ENOENT.into())
        } else {
            Ok(dir)
        }
    }

    pub fn listing(&mut self, dir: NodeId) -> Result<&mut Listing> {
        Ok(self.slot_mut(dir)?.listing.get_or_insert_default())
    }

    /// The node that a name is known to lead to. It may have been dropped from memory since.
    pub fn known(&self, dir: NodeId, name: &Name) -> Option<NodeId> {
        self.slots.get(&dir)?.listing.as_ref()?.get(name)
    }

    pub fn stat(&self, id: NodeId) -> Result<Stat> {
        let slot = self.slot(id)?;
        let names = match slot.node.meta.link {
            Some(link) if !self.pending.contains(&id) => link.count,
            _ => slot.places.len() as u32 + u32::from(id == NodeId::ROOT),
        };
        Ok(slot.node.stat(names))
    }

    /// One of a node's paths, unless it has been unlinked.
    pub fn path(&self, mut id: NodeId) -> Option<TreePath> {
        let mut names = Vec::new();
        while id != NodeId::ROOT {
            let (dir, name) = self.slots.get(&id)?.places.first()?;
            names.push(name);
            id = *dir;
        }
        let mut path = TreePath::root();
        names.into_iter().rev().for_each(|name| path.push(name));
        Some(path)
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
        if let Some(known) = self.known(dir, name).filter(|id| self.slots.contains_key(id)) {
            return Ok(Some(known));
        }
        let entry = body.base.get(source, name.as_bytes())?;
        entry.map(|entry| self.load(dir, name, &entry)).transpose()
    }

    /// The clean node for an entry of `dir`'s base.
    pub fn load(&mut self, dir: NodeId, name: &Name, entry: &Entry) -> Result<NodeId> {
        let known = self.known(dir, name);
        let linked = entry.link.and_then(|_| self.clean_links.get(entry).copied());
        let id = known.or(linked).unwrap_or_else(|| self.new_id());
        if known.is_some() && self.slots.contains_key(&id) {
            return Ok(id);
        }
        let name = name.detached();
        self.listing(dir)?.set(&name, id);
        let fresh = || Slot {
            node: Arc::new(Node::new(entry)),
            places: Vec::new(),
            holds: 0,
            listing: None,
        };
        let places = &mut self.slots.entry(id).or_insert_with(fresh).places;
        places.reserve_exact(1);
        places.push((dir, name));
        if entry.link.is_some() {
            self.clean_links.insert(entry.clone(), id);
        }
        Ok(id)
    }

    /// Loads every name of a clean hard-linked node, so that its places are complete.
    pub fn load_links(&mut self, source: &dyn Source, entry: &Entry, link: LinkId) -> Result<()> {
        self.linking_dirs.retain(|dir| self.pending.contains(dir));
        let spans = |dir: &&NodeId| {
            self.dir(**dir)
                .is_ok_and(|dir| dir.base.links.is_some_and(|range| range.contains(link)))
        };
        let mut dirs: Vec<NodeId> = self.linking_dirs.iter().filter(spans).copied().collect();
        while let Some(dir) = dirs.pop() {
            for (name, found) in self.dir(dir)?.base.entries_linking(source, link)? {
                let is_dir = found.as_dir().is_some();
                if (is_dir || found == *entry) && !self.dir(dir)?.edits.contains_key(&name) {
                    let id = self.load(dir, &name, &found)?;
                    dirs.extend(is_dir.then_some(id));
                }
            }
        }
        Ok(())
    }

    /// Applies an operation, and returns any node that lost a name by it.
    pub fn apply(&mut self, Op { node: id, action }: Op) -> Result<Option<NodeId>> {
        let generation = self.generation;
        let action = match action {
            Action::Adopt(meta, content) => {
                let entry = Entry { attrs: meta.attrs.clone(), content, link: None };
                self.make_pending(id, Node { meta, ..Node::new(&entry) });
                return Ok(None);
            }
            other => other,
        };
        let Node { meta, body } = self.node_mut(id)?;
        match (action, body) {
            (Action::SetMeta(new), _) => *meta = new,
            (Action::Modified(time), _) => (meta.attrs.mtime, meta.ctime) = (time, time),
            (Action::Changed(time), _) => meta.ctime = time,
            (Action::Lay(offset, extent), Body::File(file)) => file.lay(offset, extent, generation),
            (Action::Resize(size), Body::File(file)) => file.resize(size, generation),
            (Action::Count(entries, subdirs), Body::Dir(dir)) => {
                dir.entries = dir.entries.saturating_add_signed(entries);
                dir.subdirs = dir.subdirs.saturating_add_signed(subdirs);
            }
            (Action::Bind(name, binding), Body::Dir(dir)) => {
                let child = if let Binding::Node(child) = binding { Some(child) } else { None };
                match binding {
                    Binding::Absent => dir.edits.remove(&name),
                    _ => dir.edits.insert(name.clone(), child),
                };
                return self.point(id, &name, child);
            }
            _ => return Err(malformed("an operation on the wrong kind of node")),
        }
        Ok(None)
    }

    fn make_pending(&mut self, id: NodeId, node: Node) {
        self.unlist_link(id);
        if node.as_dir().is_some_and(|dir| dir.base.links.is_some()) {
            self.linking_dirs.insert(id);
        }
        let node = Arc::new(node);
        let fresh = || Slot { node: node.clone(), places: Vec::new(), holds: 0, listing: None };
        self.slots.entry(id).or_insert_with(fresh).node = node.clone();
        self.pending.insert(id);
        self.next_node = self.next_node.max(id.0 + 1);
    }

    fn unlist_link(&mut self, id: NodeId) {
        if let Some(slot) = self.slots.get(&id).filter(|slot| slot.node.meta.link.is_some()) {
            let entry = slot.node.base_entry();
            if self.clean_links.get(&entry) == Some(&id) {
                self.clean_links.remove(&entry);
            }
        }
    }

    /// Points a name at a node or at nothing, and returns the node that had the name.
    pub fn point(
        &mut self,
        dir: NodeId,
        name: &Name,
        child: Option<NodeId>,
    ) -> Result<Option<NodeId>> {
        let old = self.known(dir, name);
        if old == child {
            return Ok(None);
        }
        match child {
            Some(child) => {
                let places = &mut self.slot_mut(child)?.places;
                places.reserve_exact(1);
                places.push((dir, name.clone()));
                self.listing(dir)?.set(name, child);
            }
            None => self.listing(dir)?.remove(name),
        }
        if let Some(slot) = old.and_then(|old| self.slots.get_mut(&old)) {
            slot.places.retain(|place| (place.0, &place.1) != (dir, name));
        }
        Ok(old)
    }

    /// Frees a node that has no name left, once no mount holds it. All below it lose their names.
    pub fn reap(&mut self, id: NodeId) {
        let Some(slot) = self.slots.get_mut(&id) else { return };
        if id == NodeId::ROOT || !slot.places.is_empty() {
            return;
        }
        let is_held = slot.holds > 0;
        for child in slot.listing.take().iter().flat_map(|listing| listing.nodes()) {
            if let Some(slot) = self.slots.get_mut(&child) {
                slot.places.retain(|(dir, _)| *dir != id);
                with_stack(|| self.reap(child));
            }
        }
        if !is_held {
            self.unlist_link(id);
            self.slots.remove(&id);
            self.pending.remove(&id);
        }
    }

    /// Gives up references. A node that its directory could load again just as it is leaves memory,
    /// and only its number is kept.
    pub fn release(&mut self, id: NodeId, count: u64) {
        let Some(slot) = self.slots.get_mut(&id) else { return };
        slot.holds = slot.holds.saturating_sub(count);
        let meta = &slot.node.meta;
        let is_plain = meta.link.is_none() && slot.node.as_dir().is_none();
        let has_one_time = meta.ctime == meta.attrs.mtime && meta.atime == meta.attrs.mtime;
        if slot.holds == 0 && is_plain && has_one_time && !self.pending.contains(&id) {
            self.slots.remove(&id);
        } else {
            self.reap(id);
        }
    }
}
