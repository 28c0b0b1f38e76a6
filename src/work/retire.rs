//! Dropping the edits that a capture has stored. What `work/` shows does not change by it.

use std::sync::Arc;

use super::capture::Captured;
use super::node::{Body, DirBody, NodeId};
use super::tree::Tree;
use crate::object::{DirRef, Name};

impl Tree {
    /// Puts each captured node on its stored content. A node that has not changed since the freeze
    /// becomes clean; the others keep just what is newer.
    pub fn retire(&mut self, mut captured: Captured) {
        for id in std::mem::take(&mut captured.order) {
            let (Some((entry, stored_names)), Some((frozen, names)), Some(slot)) = (
                captured.entries.get(&id),
                captured.frozen.nodes.remove(&id),
                self.slots.get_mut(&id),
            ) else {
                continue;
            };
            let mut is_clean = Arc::ptr_eq(&frozen, &slot.node) && *stored_names == names;
            let frozen_edits = frozen.as_dir().map(|dir| dir.edits.clone()).unwrap_or_default();
            // With the frozen reference gone, an unchanged node is not copied.
            drop(frozen);
            let node = Arc::make_mut(&mut slot.node);
            match (&mut node.body, entry.as_file()) {
                (Body::File(file), Some(stored)) => file.rebase(stored, captured.frozen.generation),
                (Body::Dir(dir), _) => {
                    dir.base = entry.as_dir().unwrap_or_else(DirRef::empty);
                    for (name, then) in frozen_edits {
                        let is_ignored = captured.ignored.contains(&(id, name.clone()));
                        let stored = then.filter(|_| !is_ignored);
                        let is_retired = stored.is_some_and(|child| !self.pending.contains(&child));
                        settle(dir, name, stored, is_retired);
                    }
                    is_clean &= dir.edits.is_empty();
                    self.linking_dirs.extend(dir.base.links.map(|_| id));
                }
                _ => {}
            }
            if is_clean && id != NodeId::ROOT {
                node.meta.link = entry.link;
                self.clean_links.extend(entry.link.map(|_| (entry.clone(), id)));
                self.pending.remove(&id);
            }
        }
        self.pending.shrink_to_fit();
    }
}

/// Corrects the edit of one name, for which the new base holds the node `stored` or nothing.
fn settle(dir: &mut DirBody, name: Name, stored: Option<NodeId>, is_retired: bool) {
    match (dir.edits.get(&name).copied().flatten(), stored) {
        (None, None) => dir.edits.remove(&name),
        (None, Some(_)) => dir.edits.insert(name, None),
        (now, _) if now == stored && is_retired => dir.edits.remove(&name),
        _ => None,
    };
}
