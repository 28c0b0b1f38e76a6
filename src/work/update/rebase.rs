//! Putting the tree in memory on another stored root, at a cost that follows what differs.
//!
//! Only directories that are in memory need anything done: the others are read from their parents'
//! new bases when they are looked up. A file that differs is not altered. It loses its name to a
//! new node, as in a rename over it, so whoever has it open keeps reading the old content.

use crate::error::{Error, ErrorKind, Result};
use crate::history::Impact;
use crate::object::{Attrs, DirRef, Entry, Kind, Name, Source, Time, with_stack};
use crate::work::layer::Stale;
use crate::work::tree::node::{DirBody, NodeBody, NodeId};
use crate::work::tree::nodes::Tree;

/// What happens to one directory that is in memory.
pub(super) struct DirRebase {
    dir: NodeId,
    new_base: DirRef,
    /// `None` if it keeps its metadata.
    new_attrs: Option<Attrs>,
    replaced: Vec<ReplacedName>,
}

/// A name that comes, goes or leads to something else, with its stored entries.
struct ReplacedName {
    name: Name,
    old: Option<Entry>,
    new: Option<Entry>,
}

/// Works out how to take the tree from one stored root to another, and changes nothing.
///
/// Fails with [`ErrorKind::PendingEdits`] if that would overwrite anything that is not stored.
pub(super) fn plan_rebase(
    tree: &Tree,
    source: &dyn Source,
    old_root: &Entry,
    new_root: &Entry,
) -> Result<Vec<DirRebase>> {
    let mut plan = Vec::new();
    plan_dir(tree, source, NodeId::ROOT, Some(old_root), Some(new_root), &mut plan)?;
    Ok(plan)
}

/// Adds to `plan` what takes `dir` from the stored entry `old` to `new`, after all below it.
fn plan_dir(
    tree: &Tree,
    source: &dyn Source,
    dir: NodeId,
    old: Option<&Entry>,
    new: Option<&Entry>,
    plan: &mut Vec<DirRebase>,
) -> Result<()> {
    let body = tree.dir(dir)?;
    let new_base = stored_dir(new);
    if body.base != stored_dir(old) {
        // Another directory has been put at this path since the old root was stored.
        return Err(in_the_way(tree, dir, None));
    }

    let mut replaced = Vec::new();
    for difference in body.base.compare(new_base, source) {
        let (name, old_child, new_child) = difference?;
        let is_edited = body.edits.contains_key(&name);
        if let Some(child) = tree.known_child(dir, &name)
            && tree.is_live_dir(child)
            && keeps_directory(old_child.as_ref(), new_child.as_ref(), is_edited)
        {
            with_stack(|| {
                plan_dir(tree, source, child, old_child.as_ref(), new_child.as_ref(), plan)
            })?;
        } else if is_edited {
            return Err(in_the_way(tree, dir, Some(&name)));
        } else {
            // With no edit, all that the name leads to is stored, and so nothing is lost with it.
            replaced.push(ReplacedName { name: name.detached(), old: old_child, new: new_child });
        }
    }

    let old_attrs = old.map(|old| &old.attrs);
    let new_attrs = new.map(|new| &new.attrs).filter(|attrs| Some(*attrs) != old_attrs);
    let current = tree.node(dir)?.base_entry();
    // A newer mtime may be overwritten, but not a newer mode, owner or xattr.
    if new_attrs.is_some() && Impact::between(old, Some(&current)) == Impact::Metadata {
        return Err(in_the_way(tree, dir, None));
    }
    plan.push(DirRebase { dir, new_base, new_attrs: new_attrs.cloned(), replaced });
    Ok(())
}

/// Where there is no stored directory, an empty one stands in.
fn stored_dir(entry: Option<&Entry>) -> DirRef {
    entry.and_then(Entry::as_dir).unwrap_or_else(DirRef::empty)
}

/// Whether a directory in memory stays the same node when its stored entry goes from `old` to
/// `new`.
fn keeps_directory(old: Option<&Entry>, new: Option<&Entry>, is_pending: bool) -> bool {
    let is_other_kind = |entry: Option<&Entry>| entry.is_some_and(|entry| entry.as_dir().is_none());
    if is_other_kind(old) || is_other_kind(new) {
        return false;
    }
    // A pending directory stays, with what is pending in it, even if one of the trees lacks it.
    is_pending || old.is_some() == new.is_some()
}

fn in_the_way(tree: &Tree, dir: NodeId, name: Option<&Name>) -> Error {
    let mut path = tree.path(dir).unwrap_or_default();
    if let Some(name) = name {
        path.push(name);
    }
    let message = format!("work/{path} would be overwritten, and is in no revision");
    Error::new(ErrorKind::PendingEdits, message).with_hint(
        "it or a hard link to it is ignored or being written to; move that away, or try again",
    )
}

/// Carries out a plan, and returns what the kernel must forget.
///
/// It reads nothing from the store, so it does not fail on the tree that the plan was made for.
pub(super) fn apply_rebase(tree: &mut Tree, plan: Vec<DirRebase>) -> Result<Vec<Stale>> {
    let now = Time::now();
    let mut stale = Vec::new();
    for DirRebase { dir, new_base, new_attrs, replaced } in plan {
        let node = tree.node_mut(dir)?;
        node.meta.ctime = now;
        if let Some(attrs) = new_attrs {
            node.meta.attrs = attrs;
        }
        if let NodeBody::Dir(body) = &mut node.body {
            body.base = new_base;
            update_counts(body, &replaced);
        }
        if new_base.links.is_some() {
            tree.dirs_with_links.insert(dir);
        }
        for replacement in replaced {
            replace_name(tree, dir, replacement, &mut stale)?;
        }
        stale.push(Stale::Directory(dir));
    }
    Ok(stale)
}

fn update_counts(dir: &mut DirBody, replaced: &[ReplacedName]) {
    for ReplacedName { old, new, .. } in replaced {
        if let Some(new) = new {
            dir.entries += 1;
            dir.subdirs += u64::from(new.content.kind() == Kind::Dir);
        }
        if let Some(old) = old {
            dir.entries -= 1;
            dir.subdirs -= u64::from(old.content.kind() == Kind::Dir);
        }
    }
}

fn replace_name(
    tree: &mut Tree,
    dir: NodeId,
    ReplacedName { name, new, .. }: ReplacedName,
    stale: &mut Vec<Stale>,
) -> Result<()> {
    if let Some(displaced) = tree.set_child(dir, &name, None)? {
        mark_replaced(tree, displaced, stale);
        tree.reap(displaced);
    }
    // The scan would never find a name behind it, so that is loaded now, which gives it an offset.
    if let Some(entry) = new
        && tree.listing(dir)?.has_scanned_past(&name)
    {
        tree.load(dir, &name, &entry)?;
    }
    stale.push(Stale::Name(dir, name));
    Ok(())
}

/// Marks a node that loses its name, and all below it. A file among them may be about to be opened,
/// and a directory may be some process's current one, with its listing cached.
fn mark_replaced(tree: &mut Tree, top: NodeId, stale: &mut Vec<Stale>) {
    let mut nodes = vec![top];
    while let Some(id) = nodes.pop() {
        let Some(slot) = tree.slots.get_mut(&id) else { continue };
        slot.was_replaced = true;
        if slot.references > 0 && slot.node.as_dir().is_some() {
            stale.push(Stale::Directory(id));
        }
        if let Some(listing) = &slot.listing {
            nodes.extend(listing.nodes());
        }
    }
}
