//! Going back: taking one revision's changes out of `work/`, and moving a branch.

use super::base::{move_to, replace_tree};
use super::rescue::Rescue;
use super::restore::{save_overwritten, without_idle_mtimes};
use super::writers::IfOpen;
use crate::error::{ErrorKind, Result};
use crate::history::{Conflict, MergedTree, OnConflict, Revision, Sides, merge_trees};
use crate::object::{Content, DirRef, Entry};
use crate::work::branch_lock::BranchLock;
use crate::work::snapshot::commit::{require_no_edits, stage};
use crate::work::snapshot::incidental::has_edits;

pub(crate) struct Undone {
    pub is_changed: bool,
    /// `work/` holds both sides of each, as after a merge.
    pub conflicts: Vec<Conflict>,
}

/// Takes what `revision` changed from its first parent back out of `work/`, as pending edits.
///
/// It is a merge from the revision: one side is `work/`, and the other the parent. Edits that it
/// touches are first saved as a revision on no branch.
pub(crate) fn undo(lock: &BranchLock, revision: &Revision, rescue: &mut Rescue) -> Result<Undone> {
    let work = lock.work;
    lock.require_no_merge(ErrorKind::Conflicts)?;
    let (before, after) = work.history.roots_before_and_after(revision)?;
    let before =
        before.unwrap_or(Entry { content: Content::Dir(DirRef::empty()), ..after.clone() });
    let head = lock.head()?.map_or(revision.number, |head| head.number);
    let sides = Sides::new([("work", head), ("before", revision.number)]);
    rescue.run_update(lock, |rescue| {
        let staged = stage(lock, rescue.progress)?;
        let writer = work.store().writer();
        let on_conflict = OnConflict::KeepBoth(&sides);
        let MergedTree { root, conflicts } =
            merge_trees(&writer, Some(&after), [&staged, &before], on_conflict, rescue.progress)?;
        let root = without_idle_mtimes(lock, &writer, root)?;
        if !has_edits(work, &writer, &root, &staged)? {
            return Ok(Undone { is_changed: false, conflicts });
        }
        writer.flush()?;
        save_overwritten(lock, &writer, &staged, &root, rescue)?;
        replace_tree(lock, &root, IfOpen::Warn, rescue.progress, |_| Ok(()))?;
        Ok(Undone { is_changed: true, conflicts })
    })
}

/// Makes `to` the head of a branch that has no edits, and what `work/` shows.
pub(crate) fn reset(lock: &BranchLock, to: &Revision, rescue: &mut Rescue) -> Result<()> {
    rescue.run_update(lock, |rescue| {
        require_no_edits(lock, rescue.progress)?;
        move_to(lock, to, IfOpen::Warn, rescue.progress)
    })
}
