//! Merging a revision into a branch and its `work/`.

use std::sync::Arc;

use super::merging::Merging;
use super::rebase::Footing;
use super::{CommitNote, Rescue, Turn};
use crate::error::{Fault, Result};
use crate::history::{MergedTree, OnConflict, Revision, Sides, merge_trees};
use crate::progress::Progress;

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

impl Turn<'_> {
    /// Commits any pending edits, and merges a revision into the result.
    pub fn merge(&self, request: &MergeRequest, rescue: &mut Rescue) -> Result<Merged> {
        let (history, theirs) = (&self.work.history, &request.theirs);
        self.require_no_merge(Fault::Conflicts)?;
        if let Some(head) = self.head()?
            && history.is_ancestor(theirs.number, head.number)?
        {
            return Ok(Merged::UpToDate(head));
        }
        rescue.guard(self, |rescue| {
            rescue.commit(self)?;
            match self.head()? {
                Some(ours)
                    if !(request.may_fast_forward
                        && history.is_ancestor(ours.number, theirs.number)?) =>
                {
                    self.merge_into(&ours, request, rescue.progress)
                }
                _ => self.move_to(theirs).map(|()| Merged::FastForward(theirs.clone())),
            }
        })
    }

    fn merge_into(
        &self,
        ours: &Revision,
        MergeRequest { theirs, name, note, .. }: &MergeRequest,
        progress: &dyn Progress,
    ) -> Result<Merged> {
        let (history, branch) = (&self.work.history, self.work.branch());
        let sides = Sides::new([(branch.as_str(), ours.number), (name, theirs.number)]);
        let writer = history.store.writer();
        let base = history.merge_base(&writer, [ours.number, theirs.number], progress)?;
        let roots = [&history.root(ours)?, &history.root(theirs)?];
        let MergedTree { root, conflicts } =
            merge_trees(&writer, base.as_ref(), roots, OnConflict::KeepBoth(&sides), progress)?;

        if !conflicts.is_empty() {
            let message = note.message.clone();
            let merging = Arc::new(Merging { sides, message, merged: root.clone(), conflicts });
            writer.flush()?;
            self.stand_on(Footing { branch, root, merging: Some(merging.clone()) }, |_| Ok(()))?;
            return Ok(Merged::Conflicted(merging));
        }
        let note = CommitNote { other_parents: vec![theirs.id], ..note.clone() };
        let (id, events) = self.write_commit(&writer, &note, &root)?;
        writer.flush()?;
        self.replace(&root, |transaction| {
            let revision = transaction.add_indexed(id, Some(events))?;
            transaction.set_head(&branch, revision.number).map(|()| Merged::Committed(revision))
        })
    }

    /// Commits the merge that was waiting, unless a conflict is plainly unresolved.
    pub fn conclude_merge(
        &self,
        note: CommitNote,
        progress: &dyn Progress,
    ) -> Result<Option<Revision>> {
        self.require_merge()?;
        Ok(self.snapshot(&CommitNote { is_deliberate: true, ..note }, progress)?.head)
    }

    /// Takes the merge out of `work/` again. Edits to other files stay pending; if any were made to
    /// the merge's own files, the whole tree is set aside first.
    pub fn abort_merge(&self, rescue: &mut Rescue) -> Result<()> {
        let (work, merging) = (self.work, self.require_merge()?);
        rescue.guard(self, |rescue| {
            let (staged, head) = (self.stage(rescue.progress)?, work.committed());
            let writer = work.store().writer();
            let (base, sides) = (Some(&merging.merged), [&head, &staged]);
            let undone = merge_trees(&writer, base, sides, OnConflict::TakeOurs, rescue.progress)?;
            writer.flush()?;
            if !undone.conflicts.is_empty() {
                rescue.set_aside(self, &staged)?;
            }
            let footing = Footing { branch: work.branch(), root: undone.root, merging: None };
            self.stand_on(footing, |_| Ok(()))
        })
    }
}
