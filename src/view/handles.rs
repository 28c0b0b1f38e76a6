//! Finding a node by its number alone, as the kernel asks for a file handle, and finding its parent.

use std::sync::Arc;

use nix::errno::Errno;
use rustc_hash::FxHashMap;

use super::ino::{Ino, InoTarget, TableKey};
use super::inodes::PathKey;
use super::namespace::{Found, Lookup, View};
use super::node::ViewNode;
use crate::error::{Error, ErrorKind, Result};
use crate::history::RevNo;
use crate::object::{DirRef, Name, TreePath};
use crate::store::Cache;
use crate::work::{ops, takeover};

const KEPT_BYTES: usize = 64 << 20;
/// About what an index takes for one name.
const NAME_BYTES: usize = 96;

/// The indexes of the revisions that handles have last led to.
pub(super) struct TreeIndexes(Cache<RevNo, Arc<TreeIndex>>);

impl TreeIndexes {
    pub fn new() -> Self {
        Self(Cache::new(KEPT_BYTES))
    }
}

/// All the names of one stored tree.
#[derive(Default)]
struct TreeIndex {
    dirs: Vec<TreePath>,
    /// With a position in `dirs`.
    names: FxHashMap<TableKey, (usize, Name)>,
}

/// Takes a reference to the node with this number. It is `ESTALE` if there is none any more.
pub(crate) fn hold_by_number(view: &View, ino: Ino) -> Result<Found> {
    let found = match view.scope.top.target(ino) {
        InoTarget::Work(node) => {
            let found = view.found_in_work(node, takeover::hold_by_id(view.work(), node)?, None);
            Ok(Found { ino, ..found })
        }
        InoTarget::Revision(_) => view.stat(ino).inspect(|_| _ = view.holds().count(ino)),
        InoTarget::Table(key, revision) => hold_in_table(view, ino, key, revision),
    };
    found.map_err(|error| if error.kind() == ErrorKind::NotFound { stale() } else { error })
}

fn hold_in_table(view: &View, ino: Ino, key: TableKey, revision: RevNo) -> Result<Found> {
    let known = view.holds().hold_again(key);
    let generation = match known {
        Some(generation) => generation,
        None => search(view, key, revision)?.ok_or_else(stale)?,
    };
    let found = view.stat(ino).inspect_err(|_| view.forget(ino, 1))?;
    Ok(Found { generation, ..found })
}

/// Holds the node if it is found, and returns its generation.
fn search(view: &View, key: TableKey, revision: RevNo) -> Result<Option<u32>> {
    if revision == RevNo(0) {
        return search_at_top(view, key);
    }
    let history = &view.repo().history;
    if history.find(revision)?.is_some() {
        return search_below(view, Ino::of_revision(revision), revision, key);
    }
    // A file's number has the revision in which it was first met. The next may well have it too.
    let Some(next) = history.revisions_from(revision).next().transpose()? else { return Ok(None) };
    search_below(view, Ino::of_revision(next.number), next.number, key)
}

/// A stored directory at the top has all its nodes found. Of a generated one, its own entries are.
fn search_at_top(view: &View, key: TableKey) -> Result<Option<u32>> {
    match view.parent_at(Ino::ROOT)?.node {
        ViewNode::Stored(_) => search_below(view, Ino::ROOT, RevNo(0), key),
        ViewNode::Folder(_) => {
            let mut generation = None;
            view.list(Ino::ROOT, 0, &mut |_, _, found| {
                match found.ino.target() {
                    InoTarget::Table(other, _) if other == key => {
                        generation = Some(found.generation)
                    }
                    _ => view.forget(found.ino, 1),
                }
                true
            })?;
            Ok(generation)
        }
        _ => Ok(None),
    }
}

fn search_below(view: &View, top: Ino, revision: RevNo, key: TableKey) -> Result<Option<u32>> {
    let index = match view.tree_indexes.0.get(&revision) {
        Some(index) => index,
        None => {
            let parent = view.parent_at(top)?;
            let index =
                Arc::new(index_tree(view, view.stored_dir(&parent.node)?, parent.path, revision)?);
            // One that is larger than the cache takes the place of all the others.
            let bytes = KEPT_BYTES.min(index.names.len() * NAME_BYTES);
            view.tree_indexes.0.insert(revision, index.clone(), bytes);
            index
        }
    };
    let Some((dir, name)) = index.names.get(&key) else { return Ok(None) };
    let found = hold_path(view, top, &index.dirs[*dir].join(name))?;
    if matches!(found.ino.target(), InoTarget::Table(held, _) if held == key) {
        return Ok(Some(found.generation));
    }
    view.forget(found.ino, 1);
    Ok(None)
}

fn index_tree(view: &View, root: DirRef, path: PathKey, revision: RevNo) -> Result<TreeIndex> {
    let mut index = TreeIndex::default();
    let mut wanted = vec![(root, path, TreePath::root())];
    while let Some((dir, path, names)) = wanted.pop() {
        for found in dir.entries(&*view.repo().store) {
            let (name, entry) = match found {
                // Nothing below it could be read by any other way.
                Err(error) if error.kind() == ErrorKind::Damage => break,
                found => found?,
            };
            let path = path.join(&name);
            wanted.extend(entry.as_dir().map(|below| (below, path, names.join(&name))));
            let key = TableKey::new(path.hash_with(&entry), revision);
            index.names.insert(key, (index.dirs.len(), name.detached()));
        }
        index.dirs.push(names);
    }
    Ok(index)
}

/// Holds the node at a path that is not empty, and none on the way.
pub(super) fn hold_path(view: &View, top: Ino, path: &TreePath) -> Result<Found> {
    let mut last: Option<Found> = None;
    for name in path.names() {
        let next = view.lookup(last.map_or(top, |found| found.ino), &name);
        if let Some(above) = last {
            view.forget(above.ino, 1);
        }
        last = match next? {
            Lookup::Found(found) => Some(found),
            Lookup::Missing { .. } => return Err(stale()),
        };
    }
    last.ok_or_else(stale)
}

/// The number of the directory above a directory.
pub(crate) fn parent_of(view: &View, dir: Ino) -> Result<Ino> {
    if dir == Ino::ROOT {
        return Ok(dir);
    }
    let (key, revision) = match view.target(dir)? {
        InoTarget::Work(node) => {
            let above = ops::parent(view.work(), node).map(|above| view.ino_of_work(above));
            return Ok(above.unwrap_or(view.watched_folders()?.root));
        }
        InoTarget::Revision(_) => return Ok(view.watched_folders()?.revs),
        InoTarget::Table(key, revision) => (key, revision),
    };
    let mut names = match view.holds().table.get(key) {
        Some(held) if held.last_ino == dir => return Ok(held.parent),
        held => held.ok_or_else(stale)?.names.clone(),
    };
    // Revisions that share a directory need not share the one above it.
    names.pop();
    let root = Ino::of_revision(revision);
    if names.is_root() {
        return Ok(root);
    }
    let above = hold_path(view, root, &names)?.ino;
    view.forget(above, 1);
    Ok(above)
}

fn stale() -> Error {
    Errno::ESTALE.into()
}
