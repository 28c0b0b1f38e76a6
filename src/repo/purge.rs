//! `purge`: removing a path from all of history, and from the `work/` of every branch.

use super::open::Repo;
use crate::error::{Error, ErrorKind, Result};
use crate::git::strip_git_identity;
use crate::history::{
    PurgeScope, RefName, Revision, purge_scope, replace_revisions, rewrite_without,
};
use crate::object::TreePath;
use crate::progress::Progress;
use crate::remote::empty_lazy_cache;
use crate::work::{BranchLock, purge_path, shows_path};

/// What a purge did, or would do.
pub(crate) struct Purged {
    pub scope: PurgeScope,
    /// The revision that took the place of each affected one. Empty in a dry run.
    pub replacements: Vec<Revision>,
    /// The branches whose `work/` has the path, beside any that simply show their head.
    pub work: Vec<RefName>,
}

/// Says what `purge` would affect, and changes nothing.
pub(crate) fn plan_purge(repo: &Repo, path: &TreePath, progress: &dyn Progress) -> Result<Purged> {
    require_not_root(path)?;
    let _maintenance = repo.store.lock_maintenance(progress)?;
    find_affected(repo, path, progress)
}

/// Rewrites every revision from the path's first on. Snapshots wait until it is done, and the data
/// stays on the disk until `compact`.
pub(crate) fn purge(repo: &Repo, path: &TreePath, progress: &dyn Progress) -> Result<Purged> {
    require_not_root(path)?;
    let _maintenance = repo.store.lock_maintenance(progress)?;
    let _mounts = repo.mounts.lock();
    let layers = repo.branches.all_work()?;
    let locks: Vec<BranchLock> = layers.iter().map(|work| BranchLock::take(work)).collect();
    for lock in &locks {
        lock.require_no_merge(ErrorKind::Failed)?;
    }
    let plan = find_affected(repo, path, progress)?;
    let writer = repo.store.writer();
    let new =
        rewrite_without(&repo.history, &writer, path, &plan.scope, strip_git_identity, progress)?;
    writer.flush()?;
    repo.store.request_scrub()?;

    // `work/` goes before history. Stopping between the two then leaves a pending deletion, and
    // never a pending secret that the next snapshot would commit again.
    for lock in &locks {
        purge_path(lock, path, progress)?;
    }
    let replace = || replace_revisions(&repo.history, &plan.scope, new);
    let Some(replacements) = repo.branches.rewrite_heads(&locks, replace)? else {
        let error = Error::failed("another command has opened a branch meanwhile");
        return Err(error.with_hint("no revision was changed; purge again"));
    };
    drop(locks);
    empty_lazy_cache(repo.store.dir())?;
    Ok(Purged { replacements, ..plan })
}

fn require_not_root(path: &TreePath) -> Result<()> {
    if path.is_root() {
        return Err(
            Error::usage("that would purge everything").with_hint("name a file or directory")
        );
    }
    Ok(())
}

fn find_affected(repo: &Repo, path: &TreePath, progress: &dyn Progress) -> Result<Purged> {
    let mut branches = Vec::new();
    for work in repo.branches.all_work()? {
        if shows_path(&work, path)? {
            branches.push(work.branch());
        }
    }
    let scope = purge_scope(&repo.history, path, progress)?;
    if scope.holders == 0 && branches.is_empty() {
        return Err(Error::not_found(format!("no revision has the path {path}"))
            .with_hint("`revfs find` looks for a name in all of history"));
    }
    Ok(Purged { scope, replacements: Vec::new(), work: branches })
}
