//! Finding the tree that two lines of history both started from.

use std::collections::BTreeMap;

use super::{OnConflict, merge_trees};
use crate::error::Result;
use crate::history::{History, RevNo, Revision};
use crate::object::{Entry, Sink, with_stack};
use crate::progress::Progress;

/// How the walk back from the two sides has arrived at a revision.
#[derive(Clone, Copy, Default)]
struct Reached {
    by: [bool; 2],
    /// It is an ancestor of a base that has been found.
    is_behind_base: bool,
    /// A side names it as a parent, or is it, with no forgotten revision between.
    is_certain: bool,
}

/// A newest revision that both sides descend from.
struct Base {
    revision: Revision,
    is_certain: bool,
}

/// The tree to merge two revisions against, unless they have no ancestor in common.
pub(crate) fn merge_base(
    history: &History,
    sink: &dyn Sink,
    [ours, theirs]: [RevNo; 2],
    progress: &dyn Progress,
) -> Result<Option<Entry>> {
    let bases = find_bases(history, &[ours], theirs, progress)?;
    if bases.is_empty() {
        progress
            .warn("the two sides have no revision in common, so every file counts as newly added");
    }
    for base in bases.iter().filter(|base| !base.is_certain) {
        progress.warn(&format!(
            "the revision where the two sides parted may have been forgotten; merging from \
             revision {}, so a change that one side has undone since could come back",
            base.revision.number
        ));
    }
    fold_bases(history, sink, &bases, progress)
}

/// After merges that cross there are several bases, and their own merge stands for them all.
fn fold_bases(
    history: &History,
    sink: &dyn Sink,
    bases: &[Base],
    progress: &dyn Progress,
) -> Result<Option<Entry>> {
    let (mut folded, mut tree) = (Vec::new(), None);
    for Base { revision, .. } in bases.iter().rev() {
        let root = history.root(revision)?;
        tree = Some(match &tree {
            None => root,
            Some(tree) => {
                let older = find_bases(history, &folded, revision.number, progress)?;
                let base = with_stack(|| fold_bases(history, sink, &older, progress))?;
                let on_conflict = OnConflict::TakeNeither;
                merge_trees(sink, base.as_ref(), [tree, &root], on_conflict, progress)?.root
            }
        });
        folded.push(revision.number);
    }
    Ok(tree)
}

/// Parents have lower numbers than their children, so a walk in order of number has seen all
/// the ways to a revision when it gets there. It reads only what lies between the sides.
fn find_bases(
    history: &History,
    ours: &[RevNo],
    theirs: RevNo,
    progress: &dyn Progress,
) -> Result<Vec<Base>> {
    let mut queue = BTreeMap::<RevNo, Reached>::new();
    for (side, tip) in ours.iter().map(|tip| (0, *tip)).chain([(1, theirs)]) {
        let reached = queue.entry(tip).or_default();
        (reached.by[side], reached.is_certain) = (true, true);
    }
    let mut bases = Vec::new();
    while queue.values().any(|reached| !reached.is_behind_base)
        && let Some((number, reached)) = queue.pop_last()
    {
        progress.advance(0)?;
        let (revision, is_common) = (history.revision(number)?, reached.by == [true; 2]);
        let named = if is_common { Vec::new() } else { history.commit(&revision)?.parents };
        for parent in &revision.parents {
            let next = queue.entry(*parent).or_default();
            next.by = [0, 1].map(|side| next.by[side] || reached.by[side]);
            next.is_behind_base |= is_common;
            next.is_certain |= named.contains(&history.revision(*parent)?.id);
        }
        if is_common && !reached.is_behind_base {
            bases.push(Base { revision, is_certain: reached.is_certain });
        }
    }
    Ok(bases)
}
