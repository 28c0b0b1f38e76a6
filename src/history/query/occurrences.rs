//! Searching all of history by name, in one pass over the path index.

use super::paths::{impact_at, is_within};
use crate::error::Result;
use crate::history::index::ancestry::Ancestry;
use crate::history::index::paths::{PathEvent, path_of, rows_below};
use crate::history::revision::RevNo;
use crate::history::tables::History;
use crate::history::tree::changes::{Impact, PathFilter};
use crate::history::tree::diff::walk_tree;
use crate::object::{Content, Encode, Entry, TreePath};
use crate::progress::Progress;

/// The content that a revision gave to a path.
pub(crate) struct Occurrence {
    pub path: TreePath,
    pub revision: RevNo,
    pub content: Content,
}

/// Every version of each path that `filter` admits and that is `wanted`, by path and then by
/// revision. No file is read.
pub(crate) fn find_occurrences(
    history: &History,
    filter: &PathFilter,
    within: Option<&Ancestry>,
    wanted: &dyn Fn(&TreePath) -> bool,
    progress: &dyn Progress,
) -> Result<Vec<Occurrence>> {
    let mut found = Vec::new();
    visit_new_contents(history, filter, within, &mut |path, revision, entry| {
        if wanted(path) {
            found.push(Occurrence { path: path.clone(), revision, content: entry.content.clone() });
        }
        progress.advance(1)
    })?;
    found.sort_unstable_by(|a, b| (&a.path, a.revision).cmp(&(&b.path, b.revision)));
    Ok(found)
}

/// Shows `visit` every new content that a revision of `within` gave to any path that `filter`
/// admits, in no order. A directory counts when it appears.
fn visit_new_contents(
    history: &History,
    filter: &PathFilter,
    within: Option<&Ancestry>,
    visit: &mut dyn FnMut(&TreePath, RevNo, &Entry) -> Result<()>,
) -> Result<()> {
    for row in rows_below(&history.store, &TreePath::root()) {
        let (key, value) = row?;
        let top = path_of(&key)?;
        let number = RevNo::from_key(&key)?;
        if !filter.reaches(&top) || !is_within(within, number) {
            continue;
        }
        let event = PathEvent::from_bytes(value)?;
        let Some(top_entry) = event.entry else { continue };
        // The first parent has nothing below such a directory, but a merge's others may.
        let is_merge = event.covers_subtree && history.revision(number)?.parents.len() > 1;
        walk_tree(&*history.store, &top, top_entry, &mut |path, entry| {
            let impact = if *path == top {
                Some(event.impact)
            } else if is_merge {
                impact_at(history, number, path, Some(entry))?
            } else {
                Some(Impact::Presence)
            };
            // A parent has the very same, and so all that lies below it too.
            let Some(impact) = impact else { return Ok(false) };
            if impact >= Impact::Content && filter.admits(path) && !path.is_root() {
                visit(path, number, entry)?;
            }
            Ok(event.covers_subtree && filter.reaches(path))
        })?;
    }
    Ok(())
}
