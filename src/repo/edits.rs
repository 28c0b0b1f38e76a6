//! What is done with a branch's pending edits: looking at them, committing, restoring and merging.

use std::sync::Arc;

use bytes::Bytes;

use super::caller::Caller;
use super::open::Repo;
use crate::error::Result;
use crate::history::{Conflict, Revision, RunOutcome, Runs, is_timed};
use crate::object::{Entry, Sink, Source, Time, TreePath};
use crate::progress::Progress;
use crate::work::{
    self, BranchLock, CommitNote, MergeRequest, Merged, Merging, Rescue, Restored, Snapshot,
    Undone, Work,
};

/// Commits the edits made so far, if they change anything.
pub(crate) fn snapshot(
    work: &Work,
    mut note: CommitNote,
    progress: &dyn Progress,
) -> Result<Snapshot> {
    let lock = BranchLock::take(work);
    work.require_usable()?;
    // Whoever asks for a snapshot is told the branch's newest revision, so there has to be one.
    if note.is_deliberate && lock.head()?.is_none() {
        note.allow_empty = true;
    }
    let started = Time::now();
    let snapshot = work::snapshot(&lock, &note, progress);
    let runs = Runs(work.store());
    let outcome = match &snapshot {
        Ok(Snapshot { head: Some(head), is_new: true, .. }) => RunOutcome::Committed(head.number),
        // A timer that finds nothing writes nothing, and a mount shows its own failures.
        _ if !note.is_deliberate => return snapshot,
        Ok(Snapshot { head: Some(head), .. }) => {
            if is_timed(&work.store().commit(head.id)?) {
                runs.claim(head)?;
            }
            RunOutcome::Unchanged(head.number)
        }
        Ok(_) => return snapshot,
        Err(error) => RunOutcome::Failed(error.to_string()),
    };
    // A disk that cannot take this note changes nothing about the snapshot.
    _ = runs.record(&work.branch(), started, note.time, outcome);
    snapshot
}

/// The root of the branch's head, and the one that a snapshot would commit in its place. The new
/// objects go to `sink`, and nothing changes.
pub(crate) fn preview(
    work: &Work,
    sink: &dyn Sink,
    progress: &dyn Progress,
) -> Result<(Entry, Entry)> {
    let lock = BranchLock::take(work);
    let committed = work.committed();
    Ok((committed, work::preview(&lock, sink, progress)?))
}

/// A branch and its `work/` at one moment.
pub(crate) struct PendingState {
    pub head: Option<Revision>,
    /// The root of the head, or an empty directory.
    pub committed: Entry,
    /// The root that a snapshot would commit.
    pub root: Entry,
    pub merging: Option<Arc<Merging>>,
    /// The merge's conflicts whose markers or copies are still there.
    pub unresolved: Vec<Conflict>,
}

/// The pages of the new root can be read from `scratch`. During a merge it must keep file data too,
/// in which markers are looked for.
pub(crate) fn pending_state(
    work: &Work,
    scratch: &dyn Sink,
    progress: &dyn Progress,
) -> Result<PendingState> {
    let lock = BranchLock::take(work);
    let head = lock.head()?;
    let committed = work.committed();
    let root = work::preview(&lock, scratch, progress)?;
    let Some(merging) = work.merging() else {
        return Ok(PendingState { head, committed, root, merging: None, unresolved: Vec::new() });
    };
    let unresolved = merging.unresolved(scratch, &root)?.into_iter().cloned().collect();
    Ok(PendingState { head, committed, root, merging: Some(merging), unresolved })
}

/// Makes each of `paths` what it is in the revision `name`, as a pending edit. Returns that
/// revision too.
pub(crate) fn restore(
    repo: &Repo,
    caller: &Caller,
    name: &str,
    paths: &[TreePath],
    rescue: &mut Rescue,
) -> Result<(Revision, Restored)> {
    let work = repo.work_of(caller.mount)?;
    let lock = BranchLock::take(&work);
    // Resolved under the lock: `compact` needs that to read this layer's roots, so it cannot take
    // the revision's objects before the layer refers to them.
    let from = repo.resolve(caller, name)?;
    let restored = work::restore(&lock, &from, paths, rescue)?;
    Ok((from, restored))
}

/// What `restore latest` means on a branch that has no revision. Says whether it is one, and had edits.
pub(crate) fn discard_first_edits(work: &Work, rescue: &mut Rescue) -> Result<bool> {
    let lock = BranchLock::take(work);
    Ok(lock.head()?.is_none() && work::discard_edits(&lock, rescue)?)
}

/// Takes the changes of the revision `name` back out of `work/`. Returns that revision too.
pub(crate) fn undo(
    repo: &Repo,
    caller: &Caller,
    name: &str,
    rescue: &mut Rescue,
) -> Result<(Revision, Undone)> {
    let work = repo.work_of(caller.mount)?;
    let lock = BranchLock::take(&work);
    // Under the lock, as in `restore`.
    let revision = repo.resolve(caller, name)?;
    let undone = work::undo(&lock, &revision, rescue)?;
    Ok((revision, undone))
}

/// What to merge into the caller's branch.
pub(crate) struct Merge<'a> {
    /// The name of the other side.
    pub name: &'a str,
    /// For the merge's commit. Its own message is not used.
    pub note: CommitNote,
    /// `None` for the usual one, which names both sides.
    pub message: Option<Bytes>,
    pub may_fast_forward: bool,
}

/// Commits any pending edits, and merges a revision into the result.
pub(crate) fn merge(
    repo: &Repo,
    caller: &Caller,
    merge: Merge,
    rescue: &mut Rescue,
) -> Result<Merged> {
    let Merge { name, mut note, message, may_fast_forward } = merge;
    let work = repo.work_of(caller.mount)?;
    // Otherwise `forget` could drop the other side just before the merge lays claim to it.
    let _maintenance = repo.store.lock_maintenance(caller.progress)?;
    let lock = BranchLock::take(&work);
    note.message = message.unwrap_or_else(|| format!("Merge {name} into {}", work.branch()).into());
    let theirs = repo.resolve(caller, name)?;
    work::merge(&lock, &MergeRequest { theirs, name, note, may_fast_forward }, rescue)
}

/// Commits the merge that was waiting, unless a conflict is plainly unresolved.
pub(crate) fn conclude_merge(
    work: &Work,
    note: CommitNote,
    progress: &dyn Progress,
) -> Result<Option<Revision>> {
    work::conclude_merge(&BranchLock::take(work), note, progress)
}

/// Takes the merge that was waiting out of `work/` again. No edit is lost.
pub(crate) fn abort_merge(work: &Work, rescue: &mut Rescue) -> Result<()> {
    work::abort_merge(&BranchLock::take(work), rescue)
}

/// Runs `action` while no snapshot or update of `work` is under way.
pub(crate) fn between_snapshots<T>(work: &Work, action: impl FnOnce() -> T) -> T {
    let _lock = BranchLock::take(work);
    action()
}
