//! Applying an operation to the tree. Edits and replay both come here, so they cannot disagree.

use super::extents::FileBody;
use super::node::{DirBody, Node, NodeBody, NodeId};
use super::nodes::Tree;
use crate::error::{Error, Result};
use crate::object::{Entry, Name, malformed};
use crate::work::log::op::{Action, Binding, Op};

/// Returns any node that lost a name by the operation, which the caller must `reap`.
///
/// It reads nothing from the store, so it fails only for operations that no layer would log.
pub(in crate::work) fn apply(tree: &mut Tree, op: Op) -> Result<Option<NodeId>> {
    let id = op.node;
    let generation = tree.generation;
    match op.action {
        Action::Adopt(meta, content) => {
            let entry = Entry { attrs: meta.attrs.clone(), content, link: None };
            tree.make_pending(id, Node { meta, ..Node::new(&entry) });
        }
        Action::SetMeta(meta) => tree.node_mut(id)?.meta = meta,
        Action::Modified(time) => {
            let meta = &mut tree.node_mut(id)?.meta;
            meta.attrs.mtime = time;
            meta.ctime = time;
        }
        Action::Changed(time) => tree.node_mut(id)?.meta.ctime = time,
        Action::Lay { offset, extent } => file_mut(tree, id)?.lay(offset, extent, generation),
        Action::Resize(size) => file_mut(tree, id)?.resize(size, generation),
        Action::Count { entries, subdirs } => {
            let dir = dir_mut(tree, id)?;
            dir.entries = dir.entries.saturating_add_signed(entries);
            dir.subdirs = dir.subdirs.saturating_add_signed(subdirs);
        }
        Action::Since(time) => tree.listing(id)?.since = Some(time),
        Action::Replaced => tree.slot_mut(id)?.was_replaced = true,
        Action::Done(receipt) => tree.receipts.add(receipt, id),
        Action::Bind(name, binding) => return bind(tree, id, &name, binding),
    }
    Ok(None)
}

fn bind(tree: &mut Tree, dir: NodeId, name: &Name, binding: Binding) -> Result<Option<NodeId>> {
    let edits = &mut dir_mut(tree, dir)?.edits;
    let child = match binding {
        Binding::Node(child) => {
            edits.insert(name.clone(), Some(child));
            Some(child)
        }
        Binding::Hidden => {
            edits.insert(name.clone(), None);
            None
        }
        Binding::Absent => {
            edits.remove(name);
            None
        }
    };
    tree.set_child(dir, name, child)
}

fn file_mut(tree: &mut Tree, id: NodeId) -> Result<&mut FileBody> {
    match &mut tree.node_mut(id)?.body {
        NodeBody::File(file) => Ok(file),
        _ => Err(wrong_kind()),
    }
}

fn dir_mut(tree: &mut Tree, id: NodeId) -> Result<&mut DirBody> {
    match &mut tree.node_mut(id)?.body {
        NodeBody::Dir(dir) => Ok(dir),
        _ => Err(wrong_kind()),
    }
}

fn wrong_kind() -> Error {
    malformed("an operation on the wrong kind of node")
}
