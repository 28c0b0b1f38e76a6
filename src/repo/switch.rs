//! Making `work/`, and the mounts that show it, follow another branch.

use std::sync::Arc;

use super::caller::Caller;
use super::mounts::Mounted;
use super::open::Repo;
use super::refs::{create_branch, delete_unmounted_branch};
use crate::error::{Error, ErrorKind, Result};
use crate::history::{RefName, check_new_name};
use crate::work::{BranchLock, Dropping, Rescue, Work, require_no_edits};

#[derive(Clone, Copy)]
pub(crate) enum SwitchTo<'a> {
    Existing,
    /// A new branch. With no name of a revision to start at, it starts with the pending edits.
    New {
        start: Option<&'a str>,
    },
}

/// Commits the caller's pending edits, and switches to `target`. Says whether it was on another.
///
/// A pinned mount switches by itself. Otherwise `target` becomes the current branch.
pub(crate) fn switch(
    repo: &Repo,
    caller: &Caller,
    target: &RefName,
    to: SwitchTo,
    rescue: &mut Rescue,
) -> Result<bool> {
    let _mounts = repo.mounts.lock();
    let work = repo.work_of(caller.mount)?;
    if work.branch().is_temporary() {
        return Err(Error::failed("a command that is being tried cannot switch branches")
            .with_hint("`revfs run --at BRANCH` tries it on another"));
    }
    match to {
        SwitchTo::New { .. } => check_new_name(&repo.history, target)?,
        SwitchTo::Existing if work.branch() == *target => return Ok(false),
        SwitchTo::Existing => {}
    }
    let own = caller.mount.and_then(|device| repo.mounts.on(device));
    let is_pinned = own.as_ref().is_some_and(|own| own.is_pinned());
    require_mounts_agree(repo, own.as_ref(), &work, target)?;
    if let SwitchTo::New { start } = to {
        if start.is_none() {
            rescue.commit(&BranchLock::take(&work))?;
        }
        let start = repo.resolve(caller, start.unwrap_or("latest"))?;
        create_branch(repo, target, &start, caller.progress)?;
    }
    if let Err(error) = switch_mounts(repo, &work, target, !is_pinned, rescue) {
        if matches!(to, SwitchTo::New { .. }) {
            // The same command should work once the cause is gone. That cause is the error to show.
            _ = delete_unmounted_branch(repo, target, Dropping::Nothing, caller.progress);
        }
        return Err(error);
    }
    Ok(true)
}

/// Makes `branch` the current one after a first import, unless that could surprise anybody: a
/// mount is pinned, or the caller's branch has edits or a revision that was not imported.
pub(crate) fn adopt_branch(
    repo: &Repo,
    caller: &Caller,
    branch: &RefName,
    rescue: &mut Rescue,
) -> Result<()> {
    let _mounts = repo.mounts.lock();
    let work = repo.work_of(caller.mount)?;
    let is_any_pinned = repo.mounts.all().iter().any(|mount| mount.is_pinned());
    let head =
        repo.history.head(&work.branch())?.map(|head| repo.history.commit(&head)).transpose()?;
    let has_own_revision = head.is_some_and(|commit| commit.git_id().is_none());
    if is_any_pinned || has_own_revision || work.branch() == *branch {
        return Ok(());
    }
    let edits = require_no_edits(&BranchLock::take(&work), caller.progress);
    match edits {
        Ok(()) => switch_mounts(repo, &work, branch, true, rescue),
        Err(error) if error.kind() == ErrorKind::PendingEdits => Ok(()),
        Err(error) => Err(error),
    }
}

fn switch_mounts(
    repo: &Repo,
    work: &Arc<Work>,
    target: &RefName,
    becomes_current: bool,
    rescue: &mut Rescue,
) -> Result<()> {
    repo.branches.switch(work, target, becomes_current, rescue)?;
    for mount in repo.mounts.all() {
        if Arc::ptr_eq(mount.work(), work) {
            repo.mounts.record_branch(&*mount);
        }
    }
    Ok(())
}

/// All the mounts of a branch share its layer, so they switch together. That is right only for
/// those that follow the current branch, when that moves too.
fn require_mounts_agree(
    repo: &Repo,
    own: Option<&Arc<dyn Mounted>>,
    work: &Arc<Work>,
    target: &RefName,
) -> Result<()> {
    let is_own_pinned = own.is_some_and(|own| own.is_pinned());
    for mount in repo.mounts.all() {
        let branch = mount.work().branch();
        let is_own = own.is_some_and(|own| Arc::ptr_eq(own, &mount));
        let must_stay = !is_own && (is_own_pinned || mount.is_pinned());
        if branch == *target || (must_stay && Arc::ptr_eq(mount.work(), work)) {
            let point = mount.point().display();
            let message = format!("cannot switch to {target}: {branch} is mounted at {point}");
            return Err(Error::failed(message).with_hint("unmount that first, or work there"));
        }
    }
    Ok(())
}
