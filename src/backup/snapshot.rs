//! Committing ordinary directories, files and streams.

use super::guards::{Taken, require_not_emptied, warn_of_other_sources};
use super::imported::SinceImport;
use super::left_out::LeftOut;
use super::problem::Problem;
use super::scan::{ScannedDir, scan_sources};
use super::selection::SourceSelection;
use super::sources::Sources;
use super::stat::FileStat;
use super::stat_cache::StatCache;
use super::tree_builder::{BuiltTree, Stream, TreeBuilder};
use crate::error::Result;
use crate::history::{Origin, PathEvents, Revision, Transaction, check_new_name};
use crate::object::{Entry, Sink, TreePath};
use crate::progress::Progress;
use crate::store::{Durability, Overflow, Writer, take_up_known_damage};
use crate::work::{BranchLock, Branches, CommitNote, IfOpen, Work, replace_tree, require_no_edits};

/// What to commit.
pub(crate) struct BackupJob<'a> {
    pub sources: &'a Sources,
    pub selection: &'a SourceSelection,
    /// There is one if the sources have a place for it.
    pub stream: Option<Stream<'a>>,
    pub host: &'a [u8],
    pub note: &'a CommitNote,
}

/// What reading the sources has met.
#[derive(Default)]
pub(crate) struct SourceReport {
    /// In the order of their paths.
    pub problems: Vec<Problem>,
    /// The directories on other filesystems.
    pub passed_over: Vec<TreePath>,
    pub bytes_read: u64,
}

pub(crate) struct BackedUp {
    pub head: Revision,
    /// Whether this snapshot added the revision.
    pub is_new: bool,
    /// Before compression.
    pub bytes_added: u64,
    pub report: SourceReport,
}

/// Makes the sources the newest revision of `work`'s branch, which must have no edits.
///
/// Garbage collection may run meanwhile. What is reused unread all comes from the head, and `lock`
/// keeps that the head until the new revision names it too: `forget` spares every head, `purge` needs
/// this lock, and a collection keeps all that a revision reaches. What is stored anew is spared because
/// `writer` put it, and `writer` lives until the commit is done.
pub(crate) fn back_up(
    branches: &Branches,
    lock: &BranchLock,
    job: BackupJob,
    overflow: Option<&dyn Overflow>,
    progress: &dyn Progress,
) -> Result<BackedUp> {
    let work = lock.work;
    let BackupJob { sources, selection, host, note, .. } = job;
    if let Some(tag) = &note.tag {
        check_new_name(&branches.history, tag)?;
    }
    require_no_edits(lock, progress)?;
    let writer = branches.store.writer().with_overflow(overflow);
    if take_up_known_damage(&branches.store)? {
        progress.warn(
            "the repository is damaged, so every file is read again; run `revfs repair` afterwards",
        );
    }
    let mut cache = StatCache::load(&branches.store, &work.branch())?;
    let (root, dirs, report) = read_sources(lock, job, &writer, &mut cache, progress)?;

    let origin = Origin { host: Some(host.to_vec().into()), sources: sources.records.clone() };
    let mut headers = origin.to_headers();
    let places = origin.sources.into_iter().map(|source| source.place);
    headers.extend(left_out(sources, selection, &dirs, &report).into_header(places));
    let note = &CommitNote { headers, ..note.clone() };

    let old_head = lock.head()?;
    let is_unchanged = root == work.committed() && !note.allow_empty;
    let is_new = old_head.is_none() || !is_unchanged;
    let head = match old_head {
        Some(head) if is_unchanged => keep_head(branches, &writer, head, note)?,
        parent => commit(work, lock, &writer, &root, parent.as_ref(), note, progress)?,
    };

    // A kill before this leaves the old rows, which can only have files read again.
    if let Err(error) = cache.save(&dirs) {
        progress.warn(&format!("the next snapshot will read the same files again: {error}"));
    }
    Ok(BackedUp { head, is_new, bytes_added: writer.added_bytes(), report })
}

/// The root that [`back_up`] would commit. Its objects go to `sink`, and nothing changes.
pub(crate) fn preview_backup(
    lock: &BranchLock,
    job: BackupJob,
    sink: &dyn Sink,
    progress: &dyn Progress,
) -> Result<(Entry, SourceReport)> {
    let mut cache = StatCache::load(lock.work.store(), &lock.work.branch())?;
    let (root, _, report) = read_sources(lock, job, sink, &mut cache, progress)?;
    Ok((root, report))
}

/// Returns the root, and the directories that were scanned.
fn read_sources(
    lock: &BranchLock,
    job: BackupJob,
    sink: &dyn Sink,
    cache: &mut StatCache,
    progress: &dyn Progress,
) -> Result<(Entry, Vec<ScannedDir>, SourceReport)> {
    let BackupJob { sources, selection, stream, note, .. } = job;
    let old_root = lock.work.committed();
    let old_commit = lock.head()?.map(|head| sink.commit(head.id)).transpose()?;
    let old_origin = old_commit.as_ref().map(Origin::of).unwrap_or_default();
    // Its files have no owner, and the backups after it leave the root so too.
    let since_import = old_commit.and_then(|commit| {
        let is_of_one_dir = old_origin.sources.iter().any(|source| source.place.is_root());
        match commit.git_id() {
            Some(_) => Some(SinceImport::HeadIsImported),
            None => (is_of_one_dir && commit.root_attrs.owner.is_none())
                .then_some(SinceImport::OnlyBackups),
        }
    });
    let head = Taken { sources: &old_origin.sources, root: &old_root };
    warn_of_other_sources(&head, &sources.records, progress);

    let repository = FileStat::of(lock.work.store().dir().handle())?.inode();
    let mut scan = scan_sources(sources, repository, selection, progress)?;
    if selection.reread {
        cache.invalidate_all();
    }
    let builder = TreeBuilder::new(sources, stream, &scan.dirs, sink, cache, progress);
    let BuiltTree { root, mut problems, bytes_read } = builder.build(&old_root, since_import)?;
    if !note.allow_empty {
        require_not_emptied(sink, &head, &Taken { sources: &sources.records, root: &root })?;
    }

    problems.append(&mut scan.problems);
    problems.sort_by(|a, b| a.path.cmp(&b.path));
    let report = SourceReport { problems, passed_over: scan.mount_points(), bytes_read };
    Ok((root, scan.dirs, report))
}

fn left_out(
    sources: &Sources,
    selection: &SourceSelection,
    dirs: &[ScannedDir],
    report: &SourceReport,
) -> LeftOut {
    let places = || sources.dirs.iter().map(|dir| dir.place.clone());
    let is_in_source = |path: &TreePath| places().any(|place| path.starts_with(&place));
    let ways = dirs
        .iter()
        .filter(|dir| dir.source.is_none())
        .map(|dir| &dir.path)
        .filter(|it| is_in_source(it));
    let failed = report.problems.iter().map(|problem| &problem.path);
    LeftOut {
        patterns: places().zip(selection.patterns.iter().cloned()).collect(),
        markers: selection.exclusions.markers.clone(),
        max_size: selection.exclusions.max_size,
        unread: ways.chain(failed).chain(&report.passed_over).cloned().collect(),
    }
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
