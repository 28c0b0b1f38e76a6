//! Dropping the edits that a capture has stored. What `work/` shows does not change by it.
//!
//! Writers have carried on since the freeze, so each node is compared with its frozen self. One
//! that has not changed becomes clean. The others get the stored content as their base, and keep
//! just what is newer. Nothing here can fail, so the tree is never left half done.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::capture::{Captured, StoredNode};
use super::freeze::FrozenNode;
use crate::object::{DirRef, Name};
use crate::work::tree::extents::Generation;
use crate::work::tree::identity::Identities;
use crate::work::tree::node::{DirBody, NodeBody, NodeId};
use crate::work::tree::nodes::{Dentry, Tree};

pub(super) fn retire(tree: &mut Tree, captured: Captured) {
    let Captured { mut frozen, stored, order, ignored, .. } = captured;
    // Children come first, so a directory sees which of them have become clean.
    for id in order {
        if let Some(stored_node) = stored.get(&id)
            && let Some(frozen_node) = frozen.nodes.remove(&id)
        {
            retire_node(tree, id, frozen_node, stored_node, frozen.generation, &ignored);
        }
    }
    tree.pending.shrink_to_fit();
}

fn retire_node(
    tree: &mut Tree,
    id: NodeId,
    frozen: FrozenNode,
    stored: &StoredNode,
    generation: Generation,
    ignored: &FxHashSet<Dentry>,
) {
    // It may have been removed and freed since the freeze.
    let Some(slot) = tree.slots.get_mut(&id) else { return };
    // Any change would have copied the node, since it was shared. That goes for a change of its
    // names too, which sets its ctime.
    let is_unchanged = Arc::ptr_eq(&frozen.node, &slot.node);
    // A hard link with an ignored name has to stay pending, for that name to lead to it.
    let is_every_name_stored = stored.name_count == frozen.name_count;
    let mut is_clean = is_unchanged && is_every_name_stored;

    let frozen_edits = frozen.node.as_dir().map(|dir| dir.edits.clone()).unwrap_or_default();
    // With the frozen reference gone, an unchanged node is not copied.
    drop(frozen);
    let node = Arc::make_mut(&mut slot.node);
    match &mut node.body {
        NodeBody::File(file) => {
            if let Some(stored_file) = stored.entry.as_file() {
                file.set_base(stored_file, generation);
            }
        }
        NodeBody::Dir(dir) => {
            // The entry is no directory if this one stands for a submodule.
            dir.base = stored.entry.as_dir().unwrap_or_else(DirRef::empty);
            retire_edits(id, dir, frozen_edits, ignored, &tree.pending, &mut tree.identities);
            is_clean &= dir.edits.is_empty();
            if dir.base.links.is_some() {
                tree.dirs_with_links.insert(id);
            }
        }
        NodeBody::Other(_) => {}
    }

    if is_clean && id != NodeId::ROOT {
        node.meta.link = stored.entry.link;
        if stored.entry.link.is_some() {
            tree.clean_links.insert(stored.entry.clone(), id);
        }
        tree.pending.remove(&id);
        tree.keep_identity(id);
    }
}

/// Makes the edits of `dir` fit its new base. That differs from the old one only in the names that
/// were edits at the freeze, so the others need nothing done.
fn retire_edits(
    id: NodeId,
    dir: &mut DirBody,
    frozen_edits: BTreeMap<Name, Option<NodeId>>,
    ignored: &FxHashSet<Dentry>,
    pending: &FxHashSet<NodeId>,
    identities: &mut Identities,
) {
    for (name, frozen_child) in frozen_edits {
        let is_ignored = ignored.contains(&Dentry { dir: id, name: name.clone() });
        let in_base = if is_ignored { None } else { frozen_child };
        let shown = dir.edits.get(&name).copied().flatten();
        match (shown, in_base) {
            // The name is gone, and there is no longer anything to hide.
            (None, None) => {
                identities.remove(id, &name);
                dir.edits.remove(&name);
            }
            // It was removed after the freeze, so the base must not show through.
            (None, Some(_)) => {
                dir.edits.insert(name, None);
            }
            // The base says all that there is to say.
            (Some(shown), Some(in_base)) if shown == in_base && !pending.contains(&shown) => {
                dir.edits.remove(&name);
            }
            // It leads to a node that is ignored, newer, or changed since.
            (Some(_), _) => {}
        }
    }
}
