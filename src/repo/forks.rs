//! Forks, and the temporary ones that `run` and `bisect` work in.
//!
//! A temporary fork is known by its branch's name, and lasts as long as its mount. One that has no mount
//! has been left by a crash.

use super::caller::Caller;
use super::mounts::Mounted;
use super::open::Repo;
use crate::error::{Context, Result};
use crate::history::{RefName, Runs, check_new_name};
use crate::progress::Progress;
use crate::work::{self, BranchLock, CommitNote, Dropping, Rescue};

/// A branch that has just been made. Until this is dropped, it is not taken for abandoned.
pub(crate) struct NewFork<'a> {
    repo: &'a Repo,
    pub name: RefName,
}

impl Drop for NewFork<'_> {
    fn drop(&mut self) {
        self.repo.starting_forks.lock().remove(&self.name);
    }
}

/// Starts a branch as a copy of the caller's `work/`, or else of the revision `at`. With no `name` it is
/// temporary.
pub(crate) fn fork<'a>(
    repo: &'a Repo,
    caller: &Caller,
    name: Option<RefName>,
    at: Option<&str>,
    rescue: &mut Rescue,
) -> Result<NewFork<'a>> {
    if let Some(name) = &name {
        check_new_name(&repo.history, name)?;
    }
    let name = name.map_or_else(RefName::temporary, Ok)?;
    repo.starting_forks.lock().insert(name.clone());
    let fork = NewFork { repo, name };
    if let Some(at) = at {
        repo.branches.advance(&fork.name, None, &repo.resolve(caller, at)?, caller.progress)?;
        return Ok(fork);
    }
    let source = repo.work_of(caller.mount)?;
    // The long part comes first, so that no mount has to wait for it.
    work::stage_with_ignored(&BranchLock::take(&source), caller.progress)?;
    let _mounts = repo.mounts.lock();
    work::fork(&repo.branches, &BranchLock::take(&source), &fork.name, rescue)?;
    Ok(fork)
}

/// Deletes a fork's branch, unless a mount other than the one that is `ending` has it.
pub(crate) fn drop_fork(
    repo: &Repo,
    name: &RefName,
    ending: Option<&dyn Mounted>,
    dropping: Dropping,
    progress: &dyn Progress,
) -> Result<()> {
    let _mounts = repo.mounts.lock();
    if repo.history.head(name)?.is_none() || is_mounted(repo, name, ending) {
        return Ok(());
    }
    repo.branches.delete(name, dropping, progress)?;
    Runs(&repo.store).remove(name)
}

/// Deletes the temporary branches that crashes have left. Their edits become revisions on no branch.
pub(crate) fn clear_abandoned_forks(repo: &Repo, note: &CommitNote, progress: &dyn Progress) {
    // A list that cannot be read is for the command itself to report.
    let names = repo.history.branches("").map_while(Result::ok).map(|(name, _)| name);
    for name in Vec::from_iter(names.filter(RefName::is_temporary)) {
        // In this order, since a fork is mounted before it ceases to be starting.
        let is_starting = repo.starting_forks.lock().contains(&name);
        if is_starting || is_mounted(repo, &name, None) {
            continue;
        }
        let cleared = clear(repo, &name, note, progress).context(|| format!("cannot clear {name}"));
        if let Err(error) = cleared {
            progress
                .warn(&format!("{error}; `revfs branch -f -d {name}` drops what that run wrote"));
        }
    }
}

fn clear(repo: &Repo, name: &RefName, note: &CommitNote, progress: &dyn Progress) -> Result<()> {
    let work = repo.branches.work(name)?;
    let snapshot = work::snapshot(&BranchLock::take(&work), note, progress)?;
    if let Some(head) = snapshot.head.filter(|_| snapshot.is_new) {
        progress.warn(&format!(
            "a `revfs run` was cut off; what it had changed is revision {}",
            head.number
        ));
    }
    drop_fork(repo, name, None, Dropping::IgnoredFiles, progress)
}

fn is_mounted(repo: &Repo, name: &RefName, besides: Option<&dyn Mounted>) -> bool {
    let mut mounts = repo.mounts.all();
    mounts.retain(|mount| besides.is_none_or(|besides| !std::ptr::addr_eq(&**mount, besides)));
    mounts.iter().any(|mount| mount.work().branch() == *name)
}
