//! Carrying one side's edits to where the other side moved the file.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::history::tree::changes::{FileChange, Impact, PathFilter, file_changes};
use crate::history::tree::graft::graft;
use crate::history::tree::renames::find_renames;
use crate::object::{Entry, Sink, Source, TreePath};
use crate::progress::Progress;

/// The three roots of a merge, with moved files at the same path in each.
pub(super) struct AlignedRoots {
    pub base: Entry,
    pub ours: Entry,
    pub theirs: Entry,
}

/// One side's root, and where it has moved files of the base to.
struct SideMoves<'a> {
    root: &'a Entry,
    moves: BTreeMap<TreePath, TreePath>,
}

/// The base and the two sides, with each file that one side moved and the other edited moved in
/// all three, so that merging by name merges it. `None` if there is no such file.
pub(super) fn align_moves(
    sink: &dyn Sink,
    base: &Entry,
    ours: &Entry,
    theirs: &Entry,
    progress: &dyn Progress,
) -> Result<Option<AlignedRoots>> {
    let ours = SideMoves::find(sink, base, ours, progress)?;
    let theirs = SideMoves::find(sink, base, theirs, progress)?;
    let mut new_base = base.clone();
    let new_theirs = repeat_moves(sink, base, &mut new_base, &ours, &theirs)?;
    let new_ours = repeat_moves(sink, base, &mut new_base, &theirs, &ours)?;
    if new_base == *base {
        return Ok(None);
    }
    Ok(Some(AlignedRoots { base: new_base, ours: new_ours, theirs: new_theirs }))
}

impl<'a> SideMoves<'a> {
    fn find(
        source: &dyn Source,
        base: &Entry,
        root: &'a Entry,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let roots = (Some(base.clone()), root.clone());
        let changes = file_changes(source, roots, &PathFilter::default(), progress)?;
        let mut moves = BTreeMap::new();
        for change in find_renames(source, changes, progress)? {
            if let FileChange::Renamed(old, new, _) = change {
                moves.insert(old.path, new.path);
            }
        }
        Ok(Self { root, moves })
    }
}

/// Makes those moves of `mover` that matter in `new_base`, and in the root of `other`, which it
/// returns. They matter if `other` has edited the file, or has made the same move.
fn repeat_moves(
    sink: &dyn Sink,
    base: &Entry,
    new_base: &mut Entry,
    mover: &SideMoves,
    other: &SideMoves,
) -> Result<Entry> {
    let mut in_base = Vec::new();
    let mut in_other = Vec::new();
    for (from, to) in &mover.moves {
        let original = base.find(sink, from)?;
        let edited = other.root.find(sink, from)?.filter(|entry| {
            entry.as_dir().is_none()
                && Impact::between(original.as_ref(), Some(entry)) != Impact::Trivial
        });
        let edit_follows = edited.is_some() && is_free(sink, other.root, to)?;
        let both_moved = other.moves.get(from) == Some(to);
        if (edit_follows || both_moved) && is_free(sink, base, to)? {
            in_base.push((from.clone(), None));
            in_base.push((to.clone(), original));
            if edit_follows {
                in_other.push((from.clone(), None));
                in_other.push((to.clone(), edited));
            }
        }
    }
    *new_base = graft(sink, new_base, in_base, mover.root)?;
    graft(sink, other.root, in_other, mover.root)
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
