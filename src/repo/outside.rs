//! Keeping sources, targets and remotes out of the repository and its mounts.
//!
//! A daemon that worked in its own mount could end up waiting for itself.

use std::path::Path;

use crate::error::{Error, Result};
use crate::mount_table::MountRecord;
use crate::paths::resolve;
use crate::store::RepoDir;

/// Refuses a path in the repository or in one of its mounts, as this process sees them.
pub(crate) fn require_outside(dir: &RepoDir, path: &Path) -> Result<()> {
    match own_place(dir, &resolve(path)?)? {
        Some(place) => Err(Error::failed(format!("it is in {place} itself"))),
        None => Ok(()),
    }
}

/// Whether `real`, which is absolute and free of symlinks, is in the repository or one of its mounts.
pub(crate) fn is_inside(dir: &RepoDir, real: &Path) -> Result<bool> {
    Ok(own_place(dir, real)?.is_some())
}

fn own_place(dir: &RepoDir, real: &Path) -> Result<Option<&'static str>> {
    Ok(match MountRecord::holding(real)? {
        Some(mount) if mount.repository == dir.path() => Some("a mount of the repository"),
        _ if real.starts_with(dir.path()) => Some("the repository"),
        _ => None,
    })
}
