//! Merging a revision into a branch and its `work/`.

use std::sync::Arc;

use super::merging::Merging;
use super::rebase::Base;
use super::{BranchLock, CommitNote, Rescue};
use crate::error::{ErrorKind, Result};
use crate::history::{MergedTree, OnConflict, Revision, Sides, merge_base, merge_trees};
use crate::progress::Progress;
use crate::work::rebase::{move_to, replace_tree, set_base};
use crate::work::snapshot::{snapshot, stage, write_commit};

pub(crate) struct MergeRequest<'a> {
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
    let (history, theirs) = (&lock.work.history, &request.theirs);
    lock.require_no_merge(ErrorKind::Conflicts)?;
    if let Some(head) = lock.head()?
        && history.is_ancestor(theirs.number, head.number)?
    {
        return Ok(Merged::UpToDate(head));
    }
    rescue.guard(lock, |rescue| {
        rescue.commit(lock)?;
        match lock.head()? {
            Some(ours)
                if !(request.may_fast_forward
                    && history.is_ancestor(ours.number, theirs.number)?) =>
            {
                merge_into(lock, &ours, request, rescue.progress)
            }
            _ => move_to(lock, theirs).map(|()| Merged::FastForward(theirs.clone())),
        }
    })
}

fn merge_into(
    lock: &BranchLock,
    ours: &Revision,
    MergeRequest { theirs, name, note, .. }: &MergeRequest,
    progress: &dyn Progress,
) -> Result<Merged> {
    let (history, branch) = (&lock.work.history, lock.work.branch());
    let sides = Sides::new([(branch.as_str(), ours.number), (name, theirs.number)]);
    let writer = history.store.writer();
    let base = merge_base(history, &writer, [ours.number, theirs.number], progress)?;
    let roots = [&history.root(ours)?, &history.root(theirs)?];
    let MergedTree { root, conflicts } =
        merge_trees(&writer, base.as_ref(), roots, OnConflict::KeepBoth(&sides), progress)?;

    if !conflicts.is_empty() {
        let message = note.message.clone();
        let merging = Arc::new(Merging { sides, message, merged: root.clone(), conflicts });
        writer.flush()?;
        set_base(lock, Base { branch, root, merging: Some(merging.clone()) }, |_| Ok(()))?;
        return Ok(Merged::Conflicted(merging));
    }
    let note = CommitNote { other_parents: vec![theirs.id], ..note.clone() };
    let (id, events) = write_commit(lock, &writer, &note, &root)?;
    writer.flush()?;
    replace_tree(lock, &root, |transaction| {
        let revision = transaction.add_indexed(id, Some(events))?;
        transaction.set_head(&branch, revision.number).map(|()| Merged::Committed(revision))
    })
}

/// Commits the merge that was waiting, unless a conflict is plainly unresolved.
pub(crate) fn conclude_merge(
    lock: &BranchLock,
    note: CommitNote,
    progress: &dyn Progress,
) -> Result<Option<Revision>> {
    lock.require_merge()?;
    Ok(snapshot(lock, &CommitNote { is_deliberate: true, ..note }, progress)?.head)
}

/// Takes the merge out of `work/` again. Edits to other files stay pending; if any were made to
/// the merge's own files, the whole tree is set aside first.
pub(crate) fn abort_merge(lock: &BranchLock, rescue: &mut Rescue) -> Result<()> {
    let (work, merging) = (lock.work, lock.require_merge()?);
    rescue.guard(lock, |rescue| {
        let (staged, head) = (stage(lock, rescue.progress)?, work.committed());
        let writer = work.store().writer();
        let (base, sides) = (Some(&merging.merged), [&head, &staged]);
        let undone = merge_trees(&writer, base, sides, OnConflict::TakeOurs, rescue.progress)?;
        writer.flush()?;
        if !undone.conflicts.is_empty() {
            rescue.set_aside(lock, &staged)?;
        }
        let base = Base { branch: work.branch(), root: undone.root, merging: None };
        set_base(lock, base, |_| Ok(()))
    })
}
