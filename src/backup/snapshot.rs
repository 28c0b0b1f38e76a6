//! Committing an ordinary directory.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsFd;
use std::path::Path;

use nix::errno::Errno;
use rustix::fs::FileType;

use super::Problem;
use super::handle::Handle;
use super::stat::Stat;
use super::stat_cache::StatCache;
use super::survey::Survey;
use super::tree_builder::TreeBuilder;
use crate::error::{Context, Result};
use crate::history::{PathEvents, Revision, Transaction, check_new_name};
use crate::object::{DirRef, Entry, Sink};
use crate::progress::Progress;
use crate::store::{Durability, Writer};
use crate::text::MAX_TYPED_FILE;
use crate::work::{
    BranchLock, Branches, CommitNote, IgnoreRules, Work, replace_tree, require_no_edits,
};

/// Which parts of a directory are committed. The repository itself never is.
pub(crate) struct Selection {
    pub(super) rules: IgnoreRules,
    pub one_file_system: bool,
    /// The device numbers of the repository's mounts, which are left out.
    pub own_mounts: Vec<u64>,
    /// Read every file, even those that look unchanged.
    pub reread: bool,
}

pub(crate) struct DirectorySnapshot {
    pub head: Revision,
    /// Whether this snapshot added the revision.
    pub is_new: bool,
    /// In the order of their paths.
    pub problems: Vec<Problem>,
}

impl Selection {
    /// All of `source` but what its `.revfsignore` and the patterns in `excludes` match.
    /// `path` is its absolute path.
    pub fn new(source: &File, path: &Path, excludes: &[String]) -> Result<Self> {
        let file = ignore_file(source).context(|| format!("cannot read {}", IgnoreRules::FILE))?;
        let excludes: Vec<_> = excludes.iter().flat_map(|typed| readings(typed, path)).collect();
        let rules = IgnoreRules::with_excludes(&file, &excludes)?;
        Ok(Self { rules, one_file_system: false, own_mounts: Vec::new(), reread: false })
    }
}

/// A pattern as it was typed, and without the source's absolute path if it starts with that.
fn readings(pattern: &str, source: &Path) -> impl Iterator<Item = String> {
    let inside = source.to_str().and_then(|source| pattern.strip_prefix(source));
    [Some(pattern), inside.filter(|rest| rest.starts_with('/'))]
        .into_iter()
        .flatten()
        .map(Into::into)
}

/// As in `work/`, anything but a regular file holds no rules.
fn ignore_file(source: &File) -> Result<Vec<u8>> {
    let (name, mut bytes) = (IgnoreRules::FILE.as_ref(), Vec::new());
    match Stat::at(source, name) {
        Ok(stat) if stat.kind() == FileType::RegularFile => {
            let file = Handle::open(source.as_fd(), name)?.file;
            file.take(MAX_TYPED_FILE as u64 + 1).read_to_end(&mut bytes)?;
            Ok(bytes)
        }
        Err(error) if !error.is(Errno::ENOENT) => Err(error),
        _ => Ok(bytes),
    }
}

/// Makes the directory `source` the newest revision of `work`'s branch, which must have no edits.
pub(crate) fn snapshot_directory(
    branches: &Branches,
    work: &Work,
    source: &File,
    selection: &Selection,
    note: &CommitNote,
    progress: &dyn Progress,
) -> Result<DirectorySnapshot> {
    // The lock keeps the head where it is, and with it the objects that are reused unread.
    let lock = BranchLock::take(work);
    note.tag.iter().try_for_each(|tag| check_new_name(&branches.history, tag))?;
    require_no_edits(&lock, progress)?;
    let repository = Stat::of(branches.store.dir().handle())?.inode();
    let mut survey = Survey::take(source.as_fd(), repository, selection, progress)?;

    let (writer, mut cache) =
        (branches.store.writer(), StatCache::load(&branches.store, &work.branch())?);
    if selection.reread {
        cache.distrust();
    }
    let old = work.committed().as_dir().unwrap_or_else(DirRef::empty);
    let builder = TreeBuilder::new(source.as_fd(), &survey.folders, &writer, &mut cache, progress);
    let (root, mut problems) = builder.build(old)?;
    let (head, is_new) = commit(branches, work, &lock, &writer, &root, note)?;
    if let Err(error) = cache.save(&survey.folders) {
        progress.warn(&format!("the next snapshot will read the same files again: {error}"));
    }
    problems.append(&mut survey.problems);
    problems.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(DirectorySnapshot { head, is_new, problems })
}

/// Returns the branch's head afterwards, and whether it is new.
fn commit(
    branches: &Branches,
    work: &Work,
    lock: &BranchLock,
    writer: &Writer,
    root: &Entry,
    note: &CommitNote,
) -> Result<(Revision, bool)> {
    let (head, committed) = (lock.head()?, work.committed());
    if let Some(head) = head.clone().filter(|_| *root == committed && !note.allow_empty) {
        // Reading a file again replaces its objects if they were damaged.
        writer.flush()?;
        let mut transaction = Transaction::begin(&branches.history)?;
        note.set_tag(&mut transaction, Some(&head))?;
        return transaction.commit_if_any(Durability::PowerLoss).map(|()| (head, false));
    }
    let id = writer.put_commit(&note.commit(root, head.as_ref())?)?;
    let events = PathEvents::new(writer, head.map(|_| committed).as_slice(), root)?;
    writer.flush()?;
    let branch = work.branch();
    replace_tree(lock, root, |transaction| {
        let revision = transaction.add_indexed(id, Some(events))?;
        transaction.set_head(&branch, revision.number)?;
        note.set_tag(transaction, Some(&revision)).map(|()| (revision, true))
    })
}
