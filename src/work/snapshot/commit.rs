//! Snapshots: storing the pending edits, and committing them.

use super::capture::{Captured, capture};
use super::freeze::freeze;
use super::ignored_files::{adopt_ignored, warn_of_dangling_rules};
use super::ignoring::Ignoring;
use super::incidental::has_edits;
use super::note::CommitNote;
use super::publish::publish;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::history::{PathEvents, RefName, Revision, Transaction, check_new_name};
use crate::object::{CommitId, Entry, Sink};
use crate::progress::Progress;
use crate::store::{Purpose, Writer};
use crate::work::branch_lock::BranchLock;
use crate::work::held_stores::{held_kind, log_held_stores};
use crate::work::layer::Work;
use crate::work::tree::extents::FileBody;

/// A directory that is moved during a capture can bring in more ignored files. One that never stops
/// moving gets them committed, and does not hold up the snapshot for ever.
const MAX_RECAPTURES: usize = 16;

/// How a snapshot ended.
pub(crate) struct Snapshot {
    /// The branch's newest revision, if it has one.
    pub head: Option<Revision>,
    /// Whether this snapshot added it.
    pub is_new: bool,
    /// The file data that was hashed.
    pub bytes_read: u64,
    /// Before compression.
    pub bytes_added: u64,
}

/// Commits the edits made so far, if they change anything. Writers carry on while they are hashed.
///
/// During a merge the commit concludes it. If it may not, the edits are only made durable, and
/// this fails with [`ErrorKind::Conflicts`].
pub(crate) fn snapshot(
    lock: &BranchLock,
    note: &CommitNote,
    progress: &dyn Progress,
) -> Result<Snapshot> {
    let work = lock.work;
    let head = lock.head()?;
    if let Some(tag) = &note.tag {
        check_new_name(&work.history, tag)?;
    }
    // The writer lives until the objects are published, which keeps garbage collection off them.
    let writer = work.store().writer();
    let captured = capture_for_storing(lock, &writer, Ignoring::of, progress)?;
    let root = captured.root.clone();
    let bytes_read = captured.bytes_read;

    let merge_note;
    let mut note = note;
    if let Some(merging) = work.merging() {
        merge_note = match merging.concluding_note(&work.history, note, &root) {
            Ok(note) => note,
            Err(refusal) => {
                publish_staged(lock, &writer, captured)?;
                return Err(refusal);
            }
        };
        note = &merge_note;
    }

    if !note.allow_empty && !has_edits(work, &writer, &work.committed(), &root)? {
        publish(lock, &writer, captured, None, |transaction| {
            note.set_tag(transaction, head.as_ref())
        })?;
        return Ok(Snapshot { head, is_new: false, bytes_read, bytes_added: writer.added_bytes() });
    }

    warn_of_dangling_rules(work, progress)?;
    let commit = write_commit(lock, &writer, note, &root)?;
    let branch = work.branch();
    let revision = publish(lock, &writer, captured, Some(root), |transaction| {
        let revision = commit.add_as_head(transaction, &branch)?;
        note.set_tag(transaction, Some(&revision))?;
        Ok(revision)
    })?;
    Ok(Snapshot {
        head: Some(revision),
        is_new: true,
        bytes_read,
        bytes_added: writer.added_bytes(),
    })
}

/// A commit that has been put in the store, and is no revision yet.
pub(in crate::work) struct WrittenCommit {
    id: CommitId,
    events: PathEvents,
}

impl WrittenCommit {
    /// Makes it a revision, on no branch.
    pub fn add(self, transaction: &mut Transaction) -> Result<Revision> {
        transaction.add_revision(self.id, Some(self.events))
    }

    /// Makes it a revision, and the head of `branch`.
    pub fn add_as_head(self, transaction: &mut Transaction, branch: &RefName) -> Result<Revision> {
        let revision = self.add(transaction)?;
        transaction.set_head(branch, revision.number)?;
        Ok(revision)
    }
}

/// Stores the commit of `root` on top of the head, and works out its path events while no
/// writer has to wait.
pub(in crate::work) fn write_commit(
    lock: &BranchLock,
    sink: &dyn Sink,
    note: &CommitNote,
    root: &Entry,
) -> Result<WrittenCommit> {
    let head = lock.head()?;
    let commit = note.commit(root, head.as_ref())?;
    let mut parent_roots = Vec::new();
    for parent in &commit.parents {
        parent_roots.push(sink.commit(*parent)?.root());
    }
    let events = PathEvents::new(sink, &parent_roots, root)?;
    let id = sink.put_commit(&commit)?;
    Ok(WrittenCommit { id, events })
}

/// The root that a snapshot would commit now. Its objects go to `sink`, and nothing changes.
pub(crate) fn preview(
    lock: &BranchLock,
    sink: &dyn Sink,
    progress: &dyn Progress,
) -> Result<Entry> {
    flush_writes(lock.work)?;
    let root = capture_unignored(lock, sink, &Ignoring::of(lock.work)?, progress)?.root;
    let committed = lock.work.committed();
    Ok(if has_edits(lock.work, sink, &committed, &root)? { root } else { committed })
}

/// Stores the edits without committing them, and returns the root that they make.
pub(crate) fn stage(lock: &BranchLock, progress: &dyn Progress) -> Result<Entry> {
    let writer = lock.work.store().writer();
    let captured = capture_for_storing(lock, &writer, Ignoring::of, progress)?;
    publish_staged(lock, &writer, captured)
}

/// As `stage`, with the ignored files in the root too. The next capture takes them out again.
pub(crate) fn stage_with_ignored(lock: &BranchLock, progress: &dyn Progress) -> Result<Entry> {
    let writer = lock.work.store().writer();
    let captured = capture_for_storing(lock, &writer, |_| Ignoring::nothing(), progress)?;
    publish_staged(lock, &writer, captured)
}

/// Fails with [`ErrorKind::PendingEdits`] unless a snapshot would have nothing to commit.
pub(crate) fn require_no_edits(lock: &BranchLock, progress: &dyn Progress) -> Result<()> {
    lock.require_no_merge(ErrorKind::PendingEdits)?;
    let work = lock.work;
    if !has_edits(work, work.store(), &work.committed(), &stage(lock, progress)?)? {
        return Ok(());
    }
    let message = format!("the branch {} has pending edits", lock.work.branch());
    Err(Error::new(ErrorKind::PendingEdits, message).with_hint(
        "commit them with `revfs snapshot`, or discard them with `revfs restore latest`",
    ))
}

/// Stores all that has been written so far, or fails.
fn capture_for_storing(
    lock: &BranchLock,
    writer: &Writer,
    ignoring: fn(&Work) -> Result<Ignoring>,
    progress: &dyn Progress,
) -> Result<Captured> {
    let work = lock.work;
    flush_writes(work)?;
    let held = log_held_stores(work, &mut work.state.lock(), Purpose::Growth);
    held.context(|| format!("{} are waiting in memory", held_kind(work)))?;
    // A write that fails knows only of its own size.
    capture_unignored(lock, writer, &ignoring(work)?, progress)
        .map_err(|error| work.store().room().explain(error, written_bytes(work)))
}

fn written_bytes(work: &Work) -> u64 {
    let tree = &work.state.lock().tree;
    tree.pending.iter().filter_map(|id| tree.file(*id).ok()).map(FileBody::written).sum()
}

/// The kernel answers with write requests, so the layer must not be locked.
fn flush_writes(work: &Work) -> Result<()> {
    for watcher in work.watchers() {
        watcher.flush_writes()?;
    }
    Ok(())
}

/// Freezes the layer and stores it in `sink`, less the paths that are ignored.
fn capture_unignored(
    lock: &BranchLock,
    sink: &dyn Sink,
    ignoring: &Ignoring,
    progress: &dyn Progress,
) -> Result<Captured> {
    let mut captured = capture(freeze(lock), sink, ignoring, progress)?;
    // A capture can leave out only pending nodes. If the root has ignored files that came from a
    // base, they are made pending, and the work is done again.
    for _ in 0..MAX_RECAPTURES {
        if !adopt_ignored(lock.work, sink, &captured, ignoring)? {
            break;
        }
        captured = capture(freeze(lock), sink, ignoring, progress)?;
    }
    Ok(captured)
}

/// Publishes a capture with no change to history, and returns its root.
fn publish_staged(lock: &BranchLock, writer: &Writer, captured: Captured) -> Result<Entry> {
    let root = captured.root.clone();
    publish(lock, writer, captured, None, |_| Ok(()))?;
    Ok(root)
}
