//! Knowing whether a `revfs run` is still going, in whichever daemon serves its mount by then.
//!
//! Its process makes a private directory and holds a lock on it, which ends when that process does. A
//! temporary fork is mounted inside.

use std::fs::{self, File, Permissions, TryLockError};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::error::{Context, Error, Result};
use crate::fuse::detach;
use crate::mount_table::MountRecord;

const PREFIX: &str = "revfs-run-";
const FORK: &str = "fork";

pub(crate) struct Lease {
    /// Absolute and free of symlinks.
    pub dir: PathBuf,
    _lock: File,
}

impl Lease {
    pub fn take() -> Result<Self> {
        clear_dead_forks()?;
        // One in a mount could not have another mount in it.
        let temporary = std::env::temp_dir().canonicalize().context(|| "cannot find TMPDIR")?;
        let place =
            if MountRecord::holding(&temporary)?.is_some() { "/tmp".into() } else { temporary };
        let mut builder = tempfile::Builder::new();
        let made =
            builder.prefix(PREFIX).permissions(Permissions::from_mode(0o700)).tempdir_in(&place);
        let dir =
            made.context(|| format!("cannot make a directory in {}", place.display()))?.keep();
        let lock = File::open(&dir)?;
        lock.try_lock().map_err(Error::failed)?;
        Ok(Self { dir, _lock: lock })
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        remove_lease_dir(&self.dir);
    }
}

/// Where the fork of the lease at `dir` is mounted.
pub(crate) fn fork_point(dir: &Path) -> PathBuf {
    dir.join(FORK)
}

/// `None` if it cannot be seen from here, or has been removed.
pub(super) fn is_lease_held(dir: &Path) -> Option<bool> {
    match File::open(dir).ok()?.try_lock_shared() {
        Ok(()) => Some(false),
        Err(TryLockError::WouldBlock) => Some(true),
        Err(TryLockError::Error(_)) => None,
    }
}

/// Never more than the two empty directories. If a fork is still mounted, they stay for its daemon.
pub(super) fn remove_lease_dir(dir: &Path) {
    _ = fs::remove_dir(fork_point(dir));
    _ = fs::remove_dir(dir);
}

/// Unmounts the forks whose daemons have died together with their commands.
fn clear_dead_forks() -> Result<()> {
    for mount in MountRecord::all()? {
        let Some(dir) = mount.point.parent().filter(|dir| fork_point(dir) == mount.point) else {
            continue;
        };
        let is_lease = dir
            .file_name()
            .is_some_and(|name| name.as_encoded_bytes().starts_with(PREFIX.as_bytes()));
        if is_lease && is_lease_held(dir) == Some(false) && mount.is_stale() {
            // It may be another user's.
            _ = detach(&mount.point, true);
            remove_lease_dir(dir);
        }
    }
    Ok(())
}
