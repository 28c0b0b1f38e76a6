//! Carrying one side's edits to where the other side moved the file.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::history::{FileChange, Impact, PathFilter, file_changes, find_renames, graft};
use crate::object::{Entry, Sink, Source, TreePath};
use crate::progress::Progress;

/// The base and the two sides, with each file that one side moved and the other edited moved in
/// all three, so that merging by name merges it. `None` if there is no such file.
pub(super) fn align_moves(
    sink: &dyn Sink,
    base: &Entry,
    sides: [&Entry; 2],
    progress: &dyn Progress,
) -> Result<Option<(Entry, [Entry; 2])>> {
    let [ours, theirs] = sides.map(|side| moves(sink, base, side, progress));
    let moves = [ours?, theirs?];
    let (mut new_base, mut new_sides) = (base.clone(), sides.map(Entry::clone));
    for (mover, other) in [(0, 1), (1, 0)] {
        let (mut in_base, mut in_other) = (Vec::new(), Vec::new());
        for (from, to) in &moves[mover] {
            let original = base.find(sink, from)?;
            let edited = sides[other].find(sink, from)?.filter(|entry| {
                entry.as_dir().is_none()
                    && Impact::between(original.as_ref(), Some(entry)) != Impact::Trivial
            });
            let follows = edited.is_some() && is_free(sink, sides[other], to)?;
            if (follows || moves[other].get(from) == Some(to)) && is_free(sink, base, to)? {
                in_base.extend([(from.clone(), None), (to.clone(), original)]);
                if follows {
                    in_other.extend([(from.clone(), None), (to.clone(), edited)]);
                }
            }
        }
        new_base = graft(sink, &new_base, in_base, sides[mover])?;
        new_sides[other] = graft(sink, &new_sides[other], in_other, sides[mover])?;
    }
    Ok((new_base != *base).then_some((new_base, new_sides)))
}

/// Where `side` moved files of the base to.
fn moves(
    source: &dyn Source,
    base: &Entry,
    side: &Entry,
    progress: &dyn Progress,
) -> Result<BTreeMap<TreePath, TreePath>> {
    let roots = (Some(base.clone()), side.clone());
    let changes = file_changes(source, roots, &PathFilter::default(), progress)?;
    let paths = |change| match change {
        FileChange::Renamed(old, new, _) => Some((old.path, new.path)),
        _ => None,
    };
    Ok(find_renames(source, changes, progress)?.into_iter().filter_map(paths).collect())
}

/// Whether a file could be put at `path` without displacing anything.
fn is_free(source: &dyn Source, root: &Entry, path: &TreePath) -> Result<bool> {
    let mut entry = root.clone();
    for name in path.names() {
        let Some(dir) = entry.as_dir() else { return Ok(false) };
        let Some(child) = dir.get(source, name.as_bytes())? else { return Ok(true) };
        entry = child;
    }
    Ok(false)
}
