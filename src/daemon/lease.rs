//! Knowing whether a `revfs run` is still going, in whichever daemon serves its mount by then.
//!
//! Its process makes a private directory and holds a lock on a file there, which ends when that process does. A
//! temporary fork is mounted inside.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

use crate::error::{Context, Error, Result};
use crate::fuse::detach;
use crate::mount_table::MountRecord;

const PREFIX: &str = "revfs-run-";
const FORK: &str = "fork";
/// The directory itself is not locked, since mounting the fork locks that.
const LOCK: &str = "lock";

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
        clear_dead_leases(&place);
        let mut builder = tempfile::Builder::new();
        let made =
            builder.prefix(PREFIX).permissions(Permissions::from_mode(0o700)).tempdir_in(&place);
        let dir =
            made.context(|| format!("cannot make a directory in {}", place.display()))?.keep();
        // It is locked before it has its name, so that nobody takes the lease for a dead one.
        let lock = tempfile::NamedTempFile::new_in(&dir)?;
        lock.as_file().try_lock().map_err(Error::failed)?;
        Ok(Self { _lock: lock.persist(dir.join(LOCK)).map_err(|failure| failure.error)?, dir })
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
    match File::open(dir.join(LOCK)).ok()?.try_lock_shared() {
        Ok(()) => Some(false),
        Err(TryLockError::WouldBlock) => Some(true),
        Err(TryLockError::Error(_)) => None,
    }
}

/// Never more than the lock and two empty directories. If a fork is still mounted, they stay for its daemon.
pub(super) fn remove_lease_dir(dir: &Path) {
    if fs::remove_dir(fork_point(dir)).is_err_and(|error| error.kind() != ErrorKind::NotFound) {
        return;
    }
    // What stays is cleared by a later run.
    _ = fs::remove_file(dir.join(LOCK));
    _ = fs::remove_dir(dir);
}

/// Removes the directories in `place` of this user's commands that were killed. Any failure only leaves litter.
fn clear_dead_leases(place: &Path) {
    for entry in fs::read_dir(place).into_iter().flatten().flatten() {
        let is_lease = entry.file_name().as_encoded_bytes().starts_with(PREFIX.as_bytes())
            && entry.metadata().is_ok_and(|it| it.is_dir() && it.uid() == geteuid().as_raw());
        // One with a fork is its daemon's to remove.
        let dir = entry.path();
        if is_lease
            && is_lease_held(&dir) == Some(false)
            && fs::read_dir(&dir).is_ok_and(|it| it.count() == 1)
        {
            remove_lease_dir(&dir);
        }
    }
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
