//! Finding a node by its id alone, as for a file handle, or for a kernel that has it from an earlier
//! daemon.

use rustc_hash::FxHashMap;

use super::node::NodeId;
use super::nodes::{Dentry, Tree};
use crate::error::{ErrorKind, Result};
use crate::object::{DirRef, Name, Source, with_stack};

/// What is known of the nodes that are not in memory.
#[derive(Default)]
pub(in crate::work) struct Absent {
    /// Those that have been, and whose directories still have their ids.
    pub evicted: FxHashMap<NodeId, Dentry>,
    /// Where others were seen. These may be out of date.
    pub hints: FxHashMap<NodeId, Dentry>,
    /// Whether the hints have every node that an earlier process can have shown.
    is_searched: bool,
    /// What mounts held of each when this process took them over.
    pub references: FxHashMap<NodeId, u64>,
    /// By directory, the offsets that an earlier process has given.
    pub offsets: FxHashMap<NodeId, GivenOffsets>,
}

/// What listings of one directory have given out.
#[derive(Clone, Default)]
pub(crate) struct GivenOffsets {
    /// The highest, whose name may have gone.
    pub last: u64,
    pub names: Vec<ListedName>,
}

impl GivenOffsets {
    pub fn add(&mut self, other: Self) {
        self.last = self.last.max(other.last);
        self.names.extend(other.names);
    }
}

/// An entry that a listing has given out.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ListedName {
    pub offset: u64,
    pub name: Name,
    pub id: NodeId,
}

/// Has the node in memory, if there is one. The first id that leads nowhere costs a search of all.
pub(in crate::work) fn recall(tree: &mut Tree, source: &dyn Source, id: NodeId) -> Result<()> {
    if !load_from_place(tree, source, id)? && !tree.absent.is_searched {
        search(tree, source)?;
        load_from_place(tree, source, id)?;
    }
    Ok(())
}

/// Loads up to `count` of the nodes that mounts hold. Says whether any may be left.
pub(in crate::work) fn recall_held(
    tree: &mut Tree,
    source: &dyn Source,
    count: usize,
) -> Result<bool> {
    for id in Vec::from_iter(tree.absent.references.keys().copied().take(count)) {
        match recall(tree, source, id) {
            // Whoever uses it hears of that.
            Err(error) if error.kind() == ErrorKind::Damage => {}
            recalled => recalled?,
        }
        tree.absent.references.remove(&id);
    }
    if tree.absent.references.is_empty() {
        tree.absent.references.shrink_to_fit();
    }
    Ok(!tree.absent.references.is_empty())
}

/// Gives the names of a directory the offsets that an earlier process gave them.
pub(in crate::work) fn recall_offsets(
    tree: &mut Tree,
    source: &dyn Source,
    dir: NodeId,
) -> Result<()> {
    let Some(listed) = tree.absent.offsets.remove(&dir) else { return Ok(()) };
    tree.listing(dir)?.use_offsets_up_to(listed.last);
    for ListedName { offset, name, id } in &listed.names {
        let now = tree.child(source, dir, name).inspect_err(|_| {
            tree.absent.offsets.insert(dir, listed.clone());
        })?;
        if now == Some(*id) {
            tree.listing(dir)?.set_offset(name, *offset);
        }
    }
    Ok(())
}

/// Says whether it is in memory then.
fn load_from_place(tree: &mut Tree, source: &dyn Source, id: NodeId) -> Result<bool> {
    if tree.slots.contains_key(&id) {
        return Ok(true);
    }
    // Hints of different ages can lead in a circle, so each is followed once.
    let hint = tree.absent.hints.remove(&id);
    let Some(place) = tree.absent.evicted.get(&id).cloned().or(hint) else { return Ok(false) };
    let mut load = || {
        let has_dir = with_stack(|| load_from_place(tree, source, place.dir))?;
        Ok(has_dir
            && tree.is_live_dir(place.dir)
            && tree.child(source, place.dir, &place.name)? == Some(id))
    };
    load().inspect_err(|_| _ = tree.absent.hints.insert(id, place))
}

fn search(tree: &mut Tree, source: &dyn Source) -> Result<()> {
    let mut dirs = vec![(NodeId::ROOT, DirRef::empty())];
    while let Some((dir, stored)) = dirs.pop() {
        let body = tree.dir(dir).ok();
        let base = body.map_or(stored, |body| body.base);
        let edits = body.map(|body| body.edits.clone()).unwrap_or_default();
        let pending_dirs = edits.values().flatten().filter(|child| tree.is_live_dir(**child));
        dirs.extend(pending_dirs.map(|child| (*child, DirRef::empty())));
        for found in base.entries(source) {
            let (name, entry) = match found {
                // Nothing below it could be read by any other way.
                Err(error) if error.kind() == ErrorKind::Damage => break,
                found => found?,
            };
            if edits.contains_key(&name) {
                continue;
            }
            let id = match tree.known_child(dir, &name) {
                Some(id) => id,
                None => {
                    let id = tree.identity_of(dir, &name, &entry)?.0.id;
                    tree.absent.hints.insert(id, Dentry { dir, name: name.detached() });
                    id
                }
            };
            dirs.extend(entry.as_dir().map(|below| (id, below)));
        }
    }
    tree.absent.is_searched = true;
    Ok(())
}
