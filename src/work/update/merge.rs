//! Merging a revision into a branch and its `work/`.

use std::sync::Arc;

use super::base::{LayerBase, move_to, replace_tree, set_base};
use super::merging::Merging;
use super::rescue::Rescue;
use super::writers::IfOpen;
use crate::error::{ErrorKind, Result};
use crate::history::{
    Follow, MergedTree, OnConflict, Revision, Sides, is_before_try_of, merge_base, merge_trees,
};
use crate::progress::Progress;
use crate::work::branch_lock::BranchLock;
use crate::work::snapshot::commit::{snapshot, stage, write_commit};
use crate::work::snapshot::incidental::has_edits;
use crate::work::snapshot::note::CommitNote;

pub(crate) struct MergeRequest<'a> {
    /// The revision to merge in.
    pub theirs: Revision,
    /// What the user called it.
    pub name: &'a str,
    /// For the merge's commit.
    pub note: CommitNote,
    /// Whether a branch that is only behind may simply move up.
    pub may_fast_forward: bool,
}

/// How a merge ended, with the branch's head afterwards.
pub(crate) enum Merged {
    UpToDate(Revision),
    FastForward(Revision),
    Committed(Revision),
    /// The head has not moved, and `work/` holds both sides.
    Conflicted(Arc<Merging>),
}

/// Commits any pending edits, and merges a revision into the result.
pub(crate) fn merge(
    lock: &BranchLock,
    request: &MergeRequest,
    rescue: &mut Rescue,
) -> Result<Merged> {
    let history = &lock.work.history;
    let theirs = &request.theirs;
    lock.require_no_merge(ErrorKind::Conflicts)?;
    if let Some(head) = lock.head()?
        && history.is_ancestor(theirs.number, head.number)?
    {
        return Ok(Merged::UpToDate(head));
    }
    rescue.run_update(lock, |rescue| {
        let mut start_of_try = start_of_try(lock, theirs)?;
        if let Some(start) = &start_of_try
            && catch_up_with(lock, start, rescue.progress)?
        {
            start_of_try = None;
        }
        rescue.commit(lock)?;
        // The head is read again, since that may have moved it. A branch with none just moves up.
        if let Some(ours) = lock.head()? {
            let fast_forwards = request.may_fast_forward
                && start_of_try.is_none()
                && history.is_ancestor(ours.number, theirs.number)?;
            if !fast_forwards {
                return merge_three_way(
                    lock,
                    &ours,
                    start_of_try.as_ref(),
                    request,
                    rescue.progress,
                );
            }
        }
        move_to(lock, theirs, IfOpen::Warn, rescue.progress)?;
        Ok(Merged::FastForward(theirs.clone()))
    })
}

/// `run --try` commits the branch's pending edits on its fork, and then the command's. This finds the first
/// of those, if `theirs` is such a try and no branch has taken it up. Only what came after it is to be merged.
fn start_of_try(lock: &BranchLock, theirs: &Revision) -> Result<Option<Revision>> {
    let history = &lock.work.history;
    let ours =
        lock.head()?.map(|head| history.ancestry(head.number, Follow::AllParents)).transpose()?;
    let mut oldest = theirs.clone();
    while let Some(parent) = history.first_parent(&oldest)?
        && !ours.as_ref().is_some_and(|ours| ours.contains(parent.number))
    {
        oldest = parent;
    }
    if oldest == *theirs || !is_before_try_of(&history.commit(&oldest)?, &lock.work.branch()) {
        return Ok(None);
    }
    for row in history.branches("") {
        let (name, head) = row?;
        if !name.is_temporary() && history.is_ancestor(oldest.number, head)? {
            return Ok(None);
        }
    }
    Ok(Some(oldest))
}

/// Moves the branch up to `start`, if that is just what a snapshot would commit now. Says whether it did.
fn catch_up_with(lock: &BranchLock, start: &Revision, progress: &dyn Progress) -> Result<bool> {
    let work = lock.work;
    if start.parents != Vec::from_iter(lock.head()?.map(|head| head.number))
        || has_edits(work, work.store(), &work.history.root(start)?, &stage(lock, progress)?)?
    {
        return Ok(false);
    }
    move_to(lock, start, IfOpen::Warn, progress).map(|()| true)
}

/// With no `base`, it is the common ancestor.
fn merge_three_way(
    lock: &BranchLock,
    ours: &Revision,
    base: Option<&Revision>,
    request: &MergeRequest,
    progress: &dyn Progress,
) -> Result<Merged> {
    let history = &lock.work.history;
    let branch = lock.work.branch();
    let theirs = &request.theirs;
    let sides = Sides::new([(branch.as_str(), ours.number), (request.name, theirs.number)]);
    let writer = history.store.writer();
    let ancestor = match base {
        Some(base) => Some(history.root(base)?),
        None => merge_base(history, &writer, [ours.number, theirs.number], progress)?,
    };
    let roots = [&history.root(ours)?, &history.root(theirs)?];
    let MergedTree { root, conflicts } =
        merge_trees(&writer, ancestor.as_ref(), roots, OnConflict::KeepBoth(&sides), progress)?;

    if !conflicts.is_empty() {
        let message = request.note.message.clone();
        let merging = Arc::new(Merging { sides, message, merged: root.clone(), conflicts });
        writer.flush()?;
        // One checkpoint holds both, so no crash leaves conflict markers with no merge to abort.
        let base = LayerBase { branch, root, merging: Some(merging.clone()) };
        set_base(lock, base, progress, |_| Ok(()))?;
        return Ok(Merged::Conflicted(merging));
    }

    let note = CommitNote { other_parents: vec![theirs.id], ..request.note.clone() };
    let commit = write_commit(lock, &writer, &note, &root)?;
    writer.flush()?;
    let revision = replace_tree(lock, &root, IfOpen::Warn, progress, |transaction| {
        commit.add_as_head(transaction, &branch)
    })?;
    Ok(Merged::Committed(revision))
}

/// Commits the merge that was waiting, unless a conflict is plainly unresolved.
pub(crate) fn conclude_merge(
    lock: &BranchLock,
    note: CommitNote,
    progress: &dyn Progress,
) -> Result<Option<Revision>> {
    lock.require_merge()?;
    let note = CommitNote { is_deliberate: true, ..note };
    Ok(snapshot(lock, &note, progress)?.head)
}

/// Takes the merge out of `work/` again. Edits to other files stay pending; if any were made to
/// the merge's own files, the whole tree is set aside first.
pub(crate) fn abort_merge(lock: &BranchLock, rescue: &mut Rescue) -> Result<()> {
    let work = lock.work;
    let merging = lock.require_merge()?;
    rescue.run_update(lock, |rescue| {
        let staged = stage(lock, rescue.progress)?;
        let head = work.committed();
        let writer = work.store().writer();
        // This is a merge too, from the tree as it was merged. One side goes back to the head, and
        // the other has the user's edits. Where both changed a file, the head wins.
        let ancestor = Some(&merging.merged);
        let sides = [&head, &staged];
        let undone = merge_trees(&writer, ancestor, sides, OnConflict::TakeOurs, rescue.progress)?;
        writer.flush()?;
        if !undone.conflicts.is_empty() {
            rescue.set_aside(lock, &staged)?;
        }
        let base = LayerBase { branch: work.branch(), root: undone.root, merging: None };
        set_base(lock, base, rescue.progress, |_| Ok(()))
    })
}
