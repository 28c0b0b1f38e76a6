//! Creating and deleting the branches and tags that users name. No revision is removed.

use super::open::Repo;
use crate::error::{Error, Result};
use crate::history::{RefName, Revision, Runs, Tag, Transaction, check_new_name};
use crate::progress::Progress;
use crate::store::Durability;
use crate::work::{BranchLock, Dropping, Rescue, reset};

/// Starts a branch. It costs one reference, whatever the tree holds.
pub(crate) fn create_branch(
    repo: &Repo,
    name: &RefName,
    start: &Revision,
    progress: &dyn Progress,
) -> Result<()> {
    check_new_name(&repo.history, name)?;
    repo.branches.advance(name, None, start, progress)
}

/// Moves a branch that has no edits, with its `work/`, or else starts it. Returns its old head.
pub(crate) fn move_branch(
    repo: &Repo,
    name: &RefName,
    to: &Revision,
    rescue: &mut Rescue,
    progress: &dyn Progress,
) -> Result<Option<Revision>> {
    if repo.history.head(name)?.is_none() && *name != repo.history.current_branch()? {
        return create_branch(repo, name, to, progress).map(|()| None);
    }
    // So that the layer is not switched to another branch meanwhile.
    let _mounts = repo.mounts.lock();
    let work = repo.branches.work(name)?;
    let lock = BranchLock::take(&work);
    let old = lock.head()?;
    reset(&lock, to, rescue)?;
    Ok(old)
}

/// Deletes a branch, and returns its head. It must not be mounted, be current, or have edits.
pub(crate) fn delete_branch(
    repo: &Repo,
    name: &RefName,
    dropping: Dropping,
    progress: &dyn Progress,
) -> Result<Revision> {
    let _mounts = repo.mounts.lock();
    for mount in repo.mounts.all() {
        if mount.work().branch() == *name {
            let point = mount.point().display();
            return Err(Error::failed(format!("cannot delete {name}: it is mounted at {point}"))
                .with_hint("unmount it, or switch that mount to another branch"));
        }
    }
    delete_unmounted_branch(repo, name, dropping, progress)
}

/// As `delete_branch`, for a caller that holds the lock of the mounts and has looked at them.
pub(super) fn delete_unmounted_branch(
    repo: &Repo,
    name: &RefName,
    dropping: Dropping,
    progress: &dyn Progress,
) -> Result<Revision> {
    if *name == repo.history.current_branch()? {
        return Err(Error::failed(format!("cannot delete {name}: it is the current branch"))
            .with_hint("switch to another branch first"));
    }
    // First, so that a branch whose only backups have failed can be cleared from `status` too.
    Runs(&repo.store).remove(name)?;
    repo.branches.delete(name, dropping, progress)
}

/// Gives a revision a new tag, and returns the revision as it is now.
pub(crate) fn create_tag(repo: &Repo, name: &RefName, target: &Revision) -> Result<Revision> {
    let mut transaction = Transaction::begin(&repo.history)?;
    check_new_name(&repo.history, name)?;
    // It may have been forgotten since it was resolved.
    let target = repo.history.revision(target.number)?;
    transaction.set_tag(name, &Tag { target: target.number, annotations: Vec::new() })?;
    transaction.commit(Durability::PowerLoss)?;
    Ok(target)
}

/// Deletes a tag, and returns the revision that it named.
pub(crate) fn delete_tag(repo: &Repo, name: &RefName) -> Result<Revision> {
    let mut transaction = Transaction::begin(&repo.history)?;
    let Some(tag) = repo.history.tag(name)? else {
        return Err(Error::not_found(format!("there is no tag {name}"))
            .with_hint("`revfs tag` lists the tags"));
    };
    let target = repo.history.revision(tag.target)?;
    transaction.delete_tag(name);
    transaction.commit(Durability::PowerLoss)?;
    Ok(target)
}
