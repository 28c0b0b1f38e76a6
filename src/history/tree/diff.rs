//! Walking one tree, and the differences between two.

use crate::error::Result;
use crate::object::{DirRef, Entry, Source, TreePath, with_stack};

/// One path whose entry differs. At least one side is there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Change {
    pub path: TreePath,
    pub old: Option<Entry>,
    pub new: Option<Entry>,
}

/// Shows `visit` each entry that differs at or below `path`, where `old` and `new` are the entries
/// at that path. A directory comes before its contents, which are skipped if `visit` says false.
///
/// A directory differs whenever anything in it does. Subtrees that are the same are not read.
pub(crate) fn diff_trees(
    source: &dyn Source,
    path: &TreePath,
    old: Option<Entry>,
    new: Option<Entry>,
    visit: &mut dyn FnMut(&Change) -> Result<bool>,
) -> Result<()> {
    let change = Change { path: path.clone(), old, new };
    if change.old == change.new || !visit(&change)? {
        return Ok(());
    }
    if !is_dir(&change.old) && !is_dir(&change.new) {
        return Ok(());
    }
    for step in dir_or_empty(&change.old).compare(dir_or_empty(&change.new), source) {
        let (name, old, new) = step?;
        with_stack(|| diff_trees(source, &path.join(&name), old, new, visit))?;
    }
    Ok(())
}

/// Shows `visit` the entry at `path` and then, unless it says false, everything below it.
pub(crate) fn walk_tree(
    source: &dyn Source,
    path: &TreePath,
    entry: Entry,
    visit: &mut dyn FnMut(&TreePath, &Entry) -> Result<bool>,
) -> Result<()> {
    diff_trees(source, path, None, Some(entry), &mut |change| match &change.new {
        Some(entry) => visit(&change.path, entry),
        None => Ok(false),
    })
}

pub(crate) fn is_dir(entry: &Option<Entry>) -> bool {
    entry.as_ref().and_then(Entry::as_dir).is_some()
}

/// What an entry holds: nothing, unless it is a directory.
pub(crate) fn dir_or_empty(entry: &Option<Entry>) -> DirRef {
    entry.as_ref().and_then(Entry::as_dir).unwrap_or_else(DirRef::empty)
}
