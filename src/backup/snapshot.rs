//! Committing an ordinary directory.

use std::fs::File;
use std::os::fd::AsFd;

use super::problem::Problem;
use super::scan::scan_source;
use super::selection::SourceSelection;
use super::stat::FileStat;
use super::stat_cache::StatCache;
use super::tree_builder::TreeBuilder;
use crate::error::Result;
use crate::history::{PathEvents, Revision, Transaction, check_new_name};
use crate::object::{DirRef, Entry, Sink};
use crate::progress::Progress;
use crate::store::{Durability, Overflow, Writer, take_up_known_damage};
use crate::work::{BranchLock, Branches, CommitNote, IfOpen, Work, replace_tree, require_no_edits};

pub(crate) struct DirectorySnapshot {
    pub head: Revision,
    /// Whether this snapshot added the revision.
    pub is_new: bool,
    /// In the order of their paths.
    pub problems: Vec<Problem>,
}

/// Makes the directory `source` the newest revision of `work`'s branch, which must have no edits.
pub(crate) fn snapshot_directory(
    branches: &Branches,
    work: &Work,
    source: &File,
    selection: &SourceSelection,
    note: &CommitNote,
    overflow: Option<&dyn Overflow>,
    progress: &dyn Progress,
) -> Result<DirectorySnapshot> {
    // Garbage collection may run meanwhile. What is reused unread all comes from the head, and the
    // lock keeps that the head until the new revision names it too: `forget` spares every head,
    // `purge` needs this lock, and a collection keeps all that a revision reaches. What is stored
    // anew is spared because `writer` put it, and `writer` lives until the commit is done.
    let lock = BranchLock::take(work);
    if let Some(tag) = &note.tag {
        check_new_name(&branches.history, tag)?;
    }
    require_no_edits(&lock, progress)?;
    let repository = FileStat::of(branches.store.dir().handle())?.inode();
    let mut scan = scan_source(source.as_fd(), repository, selection, progress)?;

    let writer = branches.store.writer().with_overflow(overflow);
    if take_up_known_damage(&branches.store)? {
        progress.warn(
            "the repository is damaged, so every file is read again; run `revfs repair` afterwards",
        );
    }
    let mut cache = StatCache::load(&branches.store, &work.branch())?;
    if selection.reread {
        cache.invalidate_all();
    }
    let old = work.committed().as_dir().unwrap_or_else(DirRef::empty);
    let builder = TreeBuilder::new(source.as_fd(), &scan.dirs, &writer, &mut cache, progress);
    let (root, mut problems) = builder.build(old)?;

    let old_head = lock.head()?;
    let is_unchanged = root == work.committed() && !note.allow_empty;
    let is_new = old_head.is_none() || !is_unchanged;
    let head = match old_head {
        Some(head) if is_unchanged => keep_head(branches, &writer, head, note)?,
        parent => commit(work, &lock, &writer, &root, parent.as_ref(), note, progress)?,
    };

    // A kill before this leaves the old rows, which can only have files read again.
    if let Err(error) = cache.save(&scan.dirs) {
        progress.warn(&format!("the next snapshot will read the same files again: {error}"));
    }
    problems.append(&mut scan.problems);
    problems.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(DirectorySnapshot { head, is_new, problems })
}

/// Ends a snapshot that found no change. Any tag goes on `head`.
fn keep_head(
    branches: &Branches,
    writer: &Writer,
    head: Revision,
    note: &CommitNote,
) -> Result<Revision> {
    // Reading a file again replaces its objects if they were damaged.
    writer.flush()?;
    let mut transaction = Transaction::begin(&branches.history)?;
    note.set_tag(&mut transaction, Some(&head))?;
    transaction.commit_if_any(Durability::PowerLoss)?;
    Ok(head)
}

/// Adds a revision of `root` to the branch, whose head is `parent`, and has `work/` show it.
fn commit(
    work: &Work,
    lock: &BranchLock,
    writer: &Writer,
    root: &Entry,
    parent: Option<&Revision>,
    note: &CommitNote,
    progress: &dyn Progress,
) -> Result<Revision> {
    let id = writer.put_commit(&note.commit(root, parent)?)?;
    let parent_root = parent.map(|_| work.committed());
    let events = PathEvents::new(writer, parent_root.as_slice(), root)?;
    // The objects go first. The revision, the head and the tag then come in one durable step, so a
    // crash leaves either all of the snapshot or only garbage.
    writer.flush()?;
    let branch = work.branch();
    replace_tree(lock, root, IfOpen::Refuse, progress, |transaction| {
        let revision = transaction.add_revision(id, Some(events))?;
        transaction.set_head(&branch, revision.number)?;
        note.set_tag(transaction, Some(&revision))?;
        Ok(revision)
    })
}
