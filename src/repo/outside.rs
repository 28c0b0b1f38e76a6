//! Keeping sources, targets and remotes out of the repository and its mounts.
//!
//! A daemon that worked in its own mount could end up waiting for itself.

use std::path::Path;

use super::open::Repo;
use crate::error::{Error, Result};
use crate::mount_table::MountRecord;
use crate::paths::resolve;
use crate::store::RepoDir;

/// Refuses a path in the repository or in one of its mounts, as this process sees them. It asks the
/// mount, and so is not for a process that serves one.
pub(crate) fn require_outside(dir: &RepoDir, path: &Path) -> Result<()> {
    let real = resolve(path)?;
    let is_own =
        |mount: &MountRecord| mount.current_repository().is_ok_and(|path| path == dir.path());
    let place = match MountRecord::holding(&real)? {
        Some(mount) if is_own(&mount) => "a mount of the repository",
        _ if real.starts_with(dir.path()) => "the repository",
        _ => return Ok(()),
    };
    Err(Error::failed(format!("it is in {place} itself")))
}

/// Whether `real`, which is absolute and free of symlinks, is in the repository or one of its mounts.
pub(crate) fn is_inside(repo: &Repo, real: &Path) -> Result<bool> {
    let devices = repo.mounts.devices()?;
    let is_in_mount =
        MountRecord::holding(real)?.is_some_and(|mount| devices.contains(&mount.device));
    Ok(is_in_mount || real.starts_with(repo.store.dir().path()))
}
