//! Taking a path out of a stored tree as if it had never been there.

use super::links::recount_links;
use crate::error::Result;
use crate::object::{Content, Entry, Name, Sink, TreePath, with_stack};

/// `root` with nothing at `path`. Unlike with `graft` no time changes, so equal trees stay equal.
pub(crate) fn tree_without(sink: &dyn Sink, root: &Entry, path: &TreePath) -> Result<Entry> {
    if root.find(sink, path)?.is_none() {
        return Ok(root.clone());
    }
    let names: Vec<Name> = path.names().collect();
    let pruned = remove_below(sink, root.clone(), &names)?;
    recount_links(sink, root, &pruned)
}

/// `entry` without what `names` lead to from it.
fn remove_below(sink: &dyn Sink, entry: Entry, names: &[Name]) -> Result<Entry> {
    let Some(dir) = entry.as_dir() else { return Ok(entry) };
    let Some((name, rest)) = names.split_first() else { return Ok(entry) };
    let new_child = match dir.get(sink, name.as_bytes())? {
        Some(child) if !rest.is_empty() => Some(with_stack(|| remove_below(sink, child, rest))?),
        _ => None,
    };
    let dir = dir.edit(sink, [(name.clone(), new_child)])?;
    Ok(Entry { content: Content::Dir(dir), ..entry })
}
