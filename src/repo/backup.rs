//! Backups and checkouts, with all that the settings and the mounts leave out.

use std::path::{Path, PathBuf};

use nix::unistd::gethostname;

use super::caller::Caller;
use super::open::Repo;
use crate::backup::{
    self, BackedUp, BackupJob, CheckedOut, CheckoutRequest, Exclude, Exclusions, GivenIn,
    SourceReport, SourceSelection, Sources, Stream, UserFiles,
};
use crate::error::Result;
use crate::history::{RefName, RunOutcome, Runs, check_new_name};
use crate::object::{Entry, Sink, Time, TreePath};
use crate::progress::Progress;
use crate::remote::with_overflow;
use crate::work::{BranchLock, CommitNote};

/// What to commit, and where.
pub(crate) struct Backup<'a> {
    /// As typed. They must have passed [`require_outside`](super::require_outside).
    pub paths: &'a [PathBuf],
    /// A file that comes from a pipe, and its place.
    pub stream: Option<(TreePath, Stream<'a>)>,
    /// Beside those of the settings. If they could not be read, the run has failed.
    pub exclusions: Result<Exclusions>,
    /// Read every file, even those that look unchanged.
    pub reread: bool,
    /// It is made if need be. `None` for the caller's.
    pub branch: Option<RefName>,
    /// `None` for this machine's name.
    pub host: Option<&'a str>,
    pub note: &'a CommitNote,
    pub user: &'a dyn UserFiles,
}

/// Makes the sources the newest revision of a branch, which must have no edits, and records the run.
///
/// The repository and its mounts, dead or alive, are always left out.
pub(crate) fn back_up(repo: &Repo, caller: &Caller, request: Backup) -> Result<BackedUp> {
    let branch = branch_of(repo, caller, &request)?;
    let started = Time::now();
    let date = request.note.time;
    // A disk that cannot take this note changes nothing about the backup.
    let record = |outcome| _ = Runs(&repo.store).record(&branch, started, date, outcome);
    record(RunOutcome::Unfinished);
    let Repo { branches, .. } = repo;
    let done = with_job(repo, request, caller.progress, |job| {
        with_overflow(branches, caller.progress, |overflow| {
            with_lock(repo, &branch, |lock| {
                backup::back_up(branches, lock, job, overflow, caller.progress)
            })
        })
    });
    record(match &done {
        Ok(done) if !done.report.problems.is_empty() => RunOutcome::Incomplete(done.head.number),
        Ok(done) if done.is_new => RunOutcome::Committed(done.head.number),
        Ok(done) => RunOutcome::Unchanged(done.head.number),
        Err(error) => RunOutcome::Failed(error.to_string()),
    });
    done
}

/// The root of the branch's head, and the one that [`back_up`] would commit in its place. The new
/// objects go to `sink`, and nothing changes.
pub(crate) fn preview_backup(
    repo: &Repo,
    caller: &Caller,
    request: Backup,
    sink: &dyn Sink,
) -> Result<(Entry, Entry, SourceReport)> {
    let branch = branch_of(repo, caller, &request)?;
    with_job(repo, request, caller.progress, |job| {
        with_lock(repo, &branch, |lock| {
            let (root, report) = backup::preview_backup(lock, job, sink, caller.progress)?;
            Ok((lock.work.committed(), root, report))
        })
    })
}

/// Makes the current branch's `work/` show all of a directory, and commits nothing. Says whether that
/// changed anything. With `reread`, each byte is compared with what is stored.
pub(crate) fn load_directory(
    repo: &Repo,
    dir: &Path,
    reread: bool,
    user: &dyn UserFiles,
    progress: &dyn Progress,
) -> Result<bool> {
    let sources = Sources::open(&[dir.to_owned()], None, user)?;
    let work = repo.work_of(None)?;
    backup::load_directory(&BranchLock::take(&work), &sources, reread, progress)
}

/// Writes a revision out. The repository and its mounts are left as they are.
pub(crate) fn check_out(
    repo: &Repo,
    request: &CheckoutRequest,
    progress: &dyn Progress,
) -> Result<CheckedOut> {
    backup::checkout(&repo.store, &own_mounts(repo)?, request, progress)
}

fn branch_of(repo: &Repo, caller: &Caller, request: &Backup) -> Result<RefName> {
    let Some(branch) = &request.branch else { return repo.branch_of(caller.mount) };
    if repo.history.head(branch)?.is_none() && *branch != repo.history.current_branch()? {
        // Another backup may have made it since it was looked for.
        check_new_name(&repo.history, branch)
            .or_else(|error| repo.history.head(branch)?.map(drop).ok_or(error))?;
    }
    Ok(branch.clone())
}

fn with_job<T>(
    repo: &Repo,
    request: Backup,
    progress: &dyn Progress,
    then: impl FnOnce(BackupJob) -> Result<T>,
) -> Result<T> {
    let Backup { paths, stream, exclusions, reread, host, note, user, .. } = request;
    let mut exclusions = exclusions?;
    let config = repo.config()?;
    let of_settings = |text| Exclude { text, ignores_case: false, given_in: GivenIn::Settings };
    exclusions.patterns.splice(..0, config.exclude.into_iter().map(of_settings));
    exclusions.one_file_system |= config.one_file_system;

    let (place, stream) = stream.unzip();
    let sources = Sources::open(paths, place.as_ref(), user)?;
    let mut selection = SourceSelection::new(&sources, exclusions, user, progress)?;
    selection.own_mounts = own_mounts(repo)?;
    selection.reread = reread;
    // A machine with no name is backed up all the same.
    let own_name = gethostname().unwrap_or_default();
    let host = host.map_or(own_name.as_encoded_bytes(), str::as_bytes);
    then(BackupJob { sources: &sources, selection: &selection, stream, host, note })
}

fn with_lock<T>(
    repo: &Repo,
    branch: &RefName,
    then: impl FnOnce(&BranchLock) -> Result<T>,
) -> Result<T> {
    loop {
        let work = repo.branches.work(branch)?;
        let lock = BranchLock::take(&work);
        // The layer may have been switched to another branch while this waited for its lock.
        if work.branch() == *branch {
            return then(&lock);
        }
    }
}

fn own_mounts(repo: &Repo) -> Result<Vec<u64>> {
    Ok(repo.mounts.devices()?.iter().map(|device| device.0).collect())
}
