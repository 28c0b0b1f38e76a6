//! Finding the tree that two lines of history both started from.
//!
//! A *base* is a common ancestor that is not an ancestor of another one. An older one would show a
//! change that both sides inherited as if each had made it, and one side's undoing it as nothing.

use std::collections::BTreeMap;

use super::conflict::OnConflict;
use super::tree::merge_trees;
use crate::error::Result;
use crate::history::revision::{RevNo, Revision};
use crate::history::tables::History;
use crate::object::{Entry, Sink, with_stack};
use crate::progress::Progress;

/// How the walk back from the two sides has come to a revision.
#[derive(Clone, Copy, Default)]
struct Reached {
    by_ours: bool,
    by_theirs: bool,
    /// It is an ancestor of a base that has been found.
    is_behind_base: bool,
    /// It is the tip of a side, or a commit that the sides do not share names it as a parent.
    is_certain: bool,
}

struct MergeBase {
    revision: Revision,
    /// If not, both sides came to it across forgotten revisions. They may have shared some of
    /// those, and the last that they shared was then the true base.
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
    merge_bases(history, sink, &bases, progress)
}

/// One tree that stands for all of `bases`, which are newest first.
///
/// After merges that cross there are several. Both sides have inherited the changes of each, so
/// no single one will do, but their own merge does. This is Git's recursive strategy.
fn merge_bases(
    history: &History,
    sink: &dyn Sink,
    bases: &[MergeBase],
    progress: &dyn Progress,
) -> Result<Option<Entry>> {
    let mut oldest_first = bases.iter().rev().map(|base| &base.revision);
    let Some(oldest) = oldest_first.next() else { return Ok(None) };
    let mut tree = history.root(oldest)?;
    // `tree` has no revision, so those that went into it stand for it as a side.
    let mut merged = vec![oldest.number];
    for revision in oldest_first {
        let root = history.root(revision)?;
        // The bases of bases are older still, so the recursion ends.
        let older = find_bases(history, &merged, revision.number, progress)?;
        let base = with_stack(|| merge_bases(history, sink, &older, progress))?;
        // Where the bases conflict the result is like neither. So if the two sides have settled
        // that in different ways, both differ from the base, and the user is asked.
        let on_conflict = OnConflict::TakeNeither;
        tree = merge_trees(sink, base.as_ref(), [&tree, &root], on_conflict, progress)?.root;
        merged.push(revision.number);
    }
    Ok(Some(tree))
}

/// The bases of `theirs` and of all of `ours` taken together, newest first. It reads only what
/// lies between the sides.
fn find_bases(
    history: &History,
    ours: &[RevNo],
    theirs: RevNo,
    progress: &dyn Progress,
) -> Result<Vec<MergeBase>> {
    let mut queue = BTreeMap::<RevNo, Reached>::new();
    for tip in ours {
        queue.insert(*tip, Reached { by_ours: true, is_certain: true, ..Reached::default() });
    }
    let their_tip = queue.entry(theirs).or_default();
    their_tip.by_theirs = true;
    their_tip.is_certain = true;

    let mut bases = Vec::new();
    // Parents have lower numbers than their children. So by the time that a revision is the
    // highest in the queue, every way to it has been seen, and its flags are final. No clock is
    // trusted. Once all that is left lies behind a base, so does all that it leads to.
    while queue.values().any(|reached| !reached.is_behind_base)
        && let Some((number, reached)) = queue.pop_last()
    {
        progress.advance(0)?;
        let revision = history.revision(number)?;
        let is_common = reached.by_ours && reached.by_theirs;
        // The commit has the parents that it was made with, and the revision the nearest that are
        // left. The parents of a common revision cannot be bases, so its commit is not read.
        let named = if is_common { Vec::new() } else { history.commit(&revision)?.parents };
        for parent in &revision.parents {
            let next = queue.entry(*parent).or_default();
            next.by_ours |= reached.by_ours;
            next.by_theirs |= reached.by_theirs;
            next.is_behind_base |= is_common;
            next.is_certain |= named.contains(&history.revision(*parent)?.id);
        }
        if is_common && !reached.is_behind_base {
            bases.push(MergeBase { revision, is_certain: reached.is_certain });
        }
    }
    Ok(bases)
}
