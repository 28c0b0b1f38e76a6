//! Making a stored tree out of another, with chosen paths replaced.

use std::collections::BTreeMap;

use super::diff::dir_or_empty;
use crate::error::Result;
use crate::object::{Content, Entry, Name, Sink, Time, TreePath, malformed, with_stack};

/// The mode of a directory that neither the tree nor the model has.
const NEW_DIR_MODE: u16 = 0o755;

/// One path, and what it is to hold.
struct Graft {
    names: Vec<Name>,
    /// `None` removes the path.
    entry: Option<Entry>,
}

/// `root` with each path set to its entry, or removed. Only the directories above them are stored
/// anew; one that `root` lacks takes its metadata from the same path in the tree `model`.
///
/// A directory that gains or loses a name is dated now. Hard links are left to `recount_links`.
pub(crate) fn graft(
    sink: &dyn Sink,
    root: &Entry,
    paths: impl IntoIterator<Item = (TreePath, Option<Entry>)>,
    model: &Entry,
) -> Result<Entry> {
    // Sorted name by name, a path comes just before all those below it.
    let sorted: BTreeMap<Vec<Name>, Option<Entry>> =
        paths.into_iter().map(|(path, entry)| (path.names().collect(), entry)).collect();
    let grafts: Vec<Graft> =
        sorted.into_iter().map(|(names, entry)| Graft { names, entry }).collect();
    graft_below(sink, Some(root.clone()), Some(model.clone()), &grafts, 0)?
        .ok_or_else(|| malformed("a tree with no root"))
}

/// What becomes of `entry`, to which the first `depth` names of every graft lead.
fn graft_below(
    sink: &dyn Sink,
    mut entry: Option<Entry>,
    model: Option<Entry>,
    mut grafts: &[Graft],
    depth: usize,
) -> Result<Option<Entry>> {
    // A graft of this very path comes first, and the others then apply to what it puts here.
    if let [here, below @ ..] = grafts
        && here.names.len() == depth
    {
        entry = here.entry.clone();
        grafts = below;
    }
    if grafts.is_empty() {
        return Ok(entry);
    }

    let dir = dir_or_empty(&entry);
    let model_dir = dir_or_empty(&model);
    let mut edits = Vec::new();
    let mut gains_or_loses_name = false;
    for of_child in grafts.chunk_by(|a, b| a.names[depth] == b.names[depth]) {
        let name = &of_child[0].names[depth];
        let old = dir.get(sink, name.as_bytes())?;
        let child_model = model_dir.get(sink, name.as_bytes())?;
        let new = with_stack(|| graft_below(sink, old.clone(), child_model, of_child, depth + 1))?;
        gains_or_loses_name |= old.is_some() != new.is_some();
        if old != new {
            edits.push((name.clone(), new));
        }
    }
    if edits.is_empty() {
        return Ok(entry);
    }

    let content = Content::Dir(dir.edit(sink, edits)?);
    let is_dir = |entry: &Entry| entry.as_dir().is_some();
    let mut edited = match entry.filter(is_dir).or(model.filter(is_dir)) {
        Some(like) => Entry { content, ..like },
        None => Entry::new(content, NEW_DIR_MODE, Time::now()),
    };
    if gains_or_loses_name {
        edited.attrs.mtime = Time::now();
    }
    Ok(Some(edited))
}
