//! Putting the tree in memory on another stored root, at a cost that follows what differs.
//!
//! A directory that comes or goes is one step, however much it holds. A file that differs is not altered. It loses its name to a
//! new node, as in a rename over it, so whoever has it open keeps reading the old content.

use rustc_hash::FxHashMap;

use crate::error::{Error, ErrorKind, Result};
use crate::history::Impact;
use crate::object::{
    Attrs, Content, DirRef, Entry, Kind, Name, Source, Time, TreePath, with_stack,
};
use crate::work::layer::Stale;
use crate::work::tree::identity::{Identity, Removal};
use crate::work::tree::node::{DirBody, NodeBody, NodeId};
use crate::work::tree::nodes::Tree;
use crate::work::tree::recall::recall_held;

/// How much of two files is compared at a time.
const COMPARED_BYTES: usize = 1 << 20;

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
    /// The id of a directory that goes, if it has rows.
    old_dir: Option<NodeId>,
    links_below: Vec<LinkHolder>,
}

/// A hard link in a directory that arrives, or a directory above one. The names of a link must all get
/// one new id, which cannot be derived from their places.
struct LinkHolder {
    name: Name,
    entry: Entry,
    below: Vec<LinkHolder>,
}

/// Works out how to take the tree from one stored root to another, and changes nothing that shows.
///
/// Fails with [`ErrorKind::PendingEdits`] if that would overwrite anything that is not stored.
pub(super) fn plan_rebase(
    tree: &mut Tree,
    source: &dyn Source,
    old_root: &Entry,
    new_root: &Entry,
) -> Result<Vec<DirRebase>> {
    // What the kernel holds must be in memory, to outlive its name.
    recall_held(tree, source, usize::MAX)?;
    let mut plan = Vec::new();
    plan_dir(tree, source, NodeId::ROOT, Some(old_root), Some(new_root), &mut plan)?;
    load_staying_links(tree, source, &plan)?;
    Ok(plan)
}

/// A name that arrives must get the id and the ctime of any other names of its file that stay.
fn load_staying_links(tree: &mut Tree, source: &dyn Source, plan: &[DirRebase]) -> Result<()> {
    if !tree.identities.is_kept {
        return Ok(());
    }
    let replaced = || plan.iter().flat_map(|dir| &dir.replaced);
    let mut entries = Vec::from_iter(replaced().filter_map(|name| name.new.as_ref()));
    let mut holders = Vec::from_iter(replaced().flat_map(|name| &name.links_below));
    while let Some(holder) = holders.pop() {
        entries.push(&holder.entry);
        holders.extend(&holder.below);
    }
    let mut arriving = FxHashMap::<&Entry, u32>::default();
    for entry in entries.into_iter().filter(|entry| entry.link.is_some()) {
        *arriving.entry(entry).or_default() += 1;
    }
    for (entry, count) in arriving {
        if let Some(link) = entry.link.filter(|link| link.count > count) {
            tree.load_links(source, entry, link.id)?;
        }
    }
    Ok(())
}

/// Adds to `plan` what takes `dir` from the stored entry `old` to `new`, after all below it.
fn plan_dir(
    tree: &mut Tree,
    source: &dyn Source,
    dir: NodeId,
    old: Option<&Entry>,
    new: Option<&Entry>,
    plan: &mut Vec<DirRebase>,
) -> Result<()> {
    let old_base = tree.dir(dir)?.base;
    let new_base = stored_dir(new);
    if old_base != stored_dir(old) {
        // Another directory has been put at this path since the old root was stored.
        return Err(in_the_way(tree, dir, None));
    }

    let mut replaced = Vec::new();
    for difference in old_base.compare(new_base, source) {
        let (name, old_child, new_child) = difference?;
        let is_edited = tree.dir(dir)?.edits.contains_key(&name);
        if let Some((old_child, new_child)) = old_child.as_ref().zip(new_child.as_ref())
            && !is_edited
            && tree.identities.is_kept
            && can_be_compared(source, old_child, new_child)
        {
            // So that what is the same in it keeps its number and its ctime.
            tree.load(dir, &name, old_child)?;
        }
        // What is ignored, and has the very bytes which are to come, can stay as it is.
        if let (None, Some(new)) = (&old_child, &new_child)
            && has_content(tree, source, dir, &name, &new.content)?
        {
            continue;
        }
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
            replaced.push(plan_name(tree, source, dir, name.detached(), old_child, new_child)?);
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

/// Whether the pending node at `name` in `dir` has this content. An empty directory does not count.
fn has_content(
    tree: &Tree,
    source: &dyn Source,
    dir: NodeId,
    name: &Name,
    wanted: &Content,
) -> Result<bool> {
    let Some(Some(child)) = tree.dir(dir)?.edits.get(name) else { return Ok(false) };
    let (file, stored) = match (&tree.node(*child)?.body, wanted) {
        (NodeBody::File(file), Content::File(stored)) if file.size == stored.size => (file, stored),
        (NodeBody::Dir(dir), Content::Dir(stored)) => {
            return Ok(stored.entries > 0 && dir.base == *stored && dir.edits.is_empty());
        }
        (NodeBody::Other(content), _) => return Ok(content == wanted),
        _ => return Ok(false),
    };
    for start in (0..file.size).step_by(COMPARED_BYTES) {
        let mut bytes = Vec::new();
        for extent in file.extents(start..file.size.min(start + COMPARED_BYTES as u64)) {
            extent.append_to(&mut bytes, source)?;
        }
        if bytes != stored.read(source, start, COMPARED_BYTES)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether both are directories, and their own pages can be read.
fn can_be_compared(source: &dyn Source, old: &Entry, new: &Entry) -> bool {
    let both = old.as_dir().zip(new.as_dir());
    both.is_some_and(|(old, new)| old.compare(new, source).all(|difference| difference.is_ok()))
}

fn plan_name(
    tree: &Tree,
    source: &dyn Source,
    dir: NodeId,
    name: Name,
    old: Option<Entry>,
    new: Option<Entry>,
) -> Result<ReplacedName> {
    let old_dir = match old.as_ref().filter(|old| old.as_dir().is_some()) {
        Some(old) => tree.identities.find(dir, &name, old)?.map(|identity| identity.id),
        None => None,
    };
    let arriving = new.as_ref().filter(|_| tree.identities.is_kept);
    let links_below = arriving.map(|new| links_below(source, new)).unwrap_or_default();
    Ok(ReplacedName { name, old, new, old_dir, links_below })
}

/// A link in a part that cannot be read has the id that its entry gives it.
fn links_below(source: &dyn Source, entry: &Entry) -> Vec<LinkHolder> {
    let Some(dir) = entry.as_dir().filter(|dir| dir.links.is_some()) else { return Vec::new() };
    let holders = dir.entries(source).map_while(Result::ok).filter(|(_, it)| it.links().is_some());
    let describe = |(name, entry): (Name, Entry)| {
        let below = with_stack(|| links_below(source, &entry));
        LinkHolder { name: name.detached(), entry, below }
    };
    holders.map(describe).collect()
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
    let mut arrivals = Arrivals { now: Time::now(), links: FxHashMap::default() };
    let mut stale = Vec::new();
    for DirRebase { dir, new_base, new_attrs, replaced } in plan {
        let node = tree.node_mut(dir)?;
        if new_attrs.is_some() || !replaced.is_empty() {
            node.meta.ctime = arrivals.now;
        }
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
        tree.listing(dir)?.has_rows = true;
        if !tree.pending.contains(&dir) {
            tree.keep_identity(dir);
        }
        let is_cached = dir == NodeId::ROOT || tree.slot(dir)?.references > 0;
        for replacement in replaced {
            let name = replacement.name.clone();
            replace_name(tree, dir, replacement, &mut arrivals, &mut stale)?;
            stale.extend(is_cached.then_some(Stale::Name(dir, name)));
        }
        stale.extend(is_cached.then_some(Stale::Directory(dir)));
    }
    Ok(stale)
}

/// Gives what arrives new ids, and this moment as its ctime.
struct Arrivals {
    now: Time,
    links: FxHashMap<Entry, Identity>,
}

impl Arrivals {
    fn add(
        &mut self,
        tree: &mut Tree,
        dir: NodeId,
        name: &Name,
        entry: &Entry,
        below: &[LinkHolder],
    ) {
        let since = entry.as_dir().map(|_| self.now);
        let staying = tree.loaded_link(entry).and_then(|id| Some((id, tree.stat(id).ok()?)));
        let mut identity = match staying {
            Some((id, stat)) => Identity { id, ctime: stat.ctime, atime: stat.atime, since },
            None => Identity {
                id: tree.identities.new_id(),
                ctime: self.now,
                atime: entry.attrs.mtime,
                since,
            },
        };
        if entry.link.is_some() {
            identity = *self.links.entry(entry.clone()).or_insert(identity);
        }
        tree.identities.put(dir, name, entry, identity);
        for LinkHolder { name, entry, below } in below {
            with_stack(|| self.add(tree, identity.id, name, entry, below));
        }
    }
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
    ReplacedName { name, new, old_dir, links_below, .. }: ReplacedName,
    arrivals: &mut Arrivals,
    stale: &mut Vec<Stale>,
) -> Result<()> {
    if let Some(displaced) = tree.set_child(dir, &name, None)? {
        let path = tree.path(dir).unwrap_or_default().join(&name);
        mark_replaced(tree, displaced, path, stale);
        tree.reap(displaced);
    }
    if let Some(old_dir) = old_dir {
        tree.identities.remove_dir(old_dir, Removal::WholeTree);
    }
    match &new {
        Some(entry) => arrivals.add(tree, dir, &name, entry, &links_below),
        None => tree.identities.remove(dir, &name),
    }
    // The scan would never find a name behind it, so that is loaded now, which gives it an offset.
    if let Some(entry) = new
        && tree.listing(dir)?.has_scanned_past(&name)
    {
        tree.load(dir, &name, &entry)?;
    }
    Ok(())
}

/// Marks a node that loses its name, and all below it. A file among them may be about to be opened,
/// and a directory may be some process's current one, with its listing cached.
fn mark_replaced(tree: &mut Tree, top: NodeId, path: TreePath, stale: &mut Vec<Stale>) {
    let mut nodes = vec![(top, path)];
    while let Some((id, path)) = nodes.pop() {
        let Some(slot) = tree.slots.get_mut(&id) else { continue };
        slot.was_replaced = true;
        let is_held = slot.references > 0;
        let is_dir = slot.node.as_dir().is_some();
        stale.extend(is_held.then_some(if is_dir {
            Stale::Directory(id)
        } else {
            Stale::Attributes(id)
        }));
        for (name, child) in slot.listing.iter().flat_map(|listing| listing.names()) {
            stale.extend(is_held.then(|| Stale::Name(id, name.clone())));
            nodes.push((child, path.join(name)));
        }
        if is_held && !is_dir {
            tree.former_paths.insert(id, path);
        }
    }
}
