//! The file `lock`: one process may change a repository, or any number may read it.

use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;

use super::dir::RepoDir;
use crate::error::{Context, Result};

pub(super) const LOCK_FILE: &str = "lock";

/// Proof that this process is the only one that has the repository open for writing.
pub(crate) struct RepoLock(File);

/// While this lives, no process changes the repository.
pub(crate) struct ReadLock {
    /// `None` if there is no file to lock, which a reader does not make.
    _file: Option<File>,
}

/// A lock passes to a child process as an open file.
impl From<RepoLock> for OwnedFd {
    fn from(lock: RepoLock) -> Self {
        lock.0.into()
    }
}

impl From<OwnedFd> for RepoLock {
    fn from(fd: OwnedFd) -> Self {
        Self(fd.into())
    }
}

impl RepoLock {
    /// Takes the repository for this process, unless another has it.
    pub fn try_take(dir: &RepoDir) -> Result<Option<Self>> {
        let action = || format!("cannot lock {}", dir.path().join(LOCK_FILE).display());
        // NFS gives an exclusive lock only to a file that is open for writing.
        let file = match open(dir, File::options().read(true).write(true)) {
            Ok(file) => file,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                if is_claimed(dir) {
                    return Ok(None);
                }
                open(dir, File::options().read(true).write(true).create(true)).context(action)?
            }
            // History can be mounted from a disk that takes no writes.
            Err(_) => open(dir, File::options().read(true)).context(action)?,
        };
        let locked = match file.try_lock() {
            // That is NFS, and the file is not writable. Then neither is the repository.
            Err(TryLockError::Error(error)) if error.raw_os_error() == Some(libc::EBADF) => {
                file.try_lock_shared()
            }
            locked => locked,
        };
        Ok(is_taken(locked).context(action)?.then_some(Self(file)))
    }

    /// Also marks the directory itself as in use, in case somebody deletes the lock file.
    pub(in crate::store) fn claim(&self, dir: &RepoDir) -> Option<File> {
        // This is only a second guard, and not every filesystem locks a directory.
        let handle = File::open(dir.file("")).ok()?;
        handle.try_lock_shared().ok()?;
        Some(handle)
    }
}

impl ReadLock {
    /// `None` while a process has the repository for itself.
    pub fn try_take(dir: &RepoDir) -> Result<Option<Self>> {
        let action = || format!("cannot lock {}", dir.path().join(LOCK_FILE).display());
        let file = match open(dir, File::options().read(true)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok((!is_claimed(dir)).then_some(Self { _file: None }));
            }
            opened => opened.context(action)?,
        };
        let is_taken = is_taken(file.try_lock_shared()).context(action)?;
        Ok(is_taken.then_some(Self { _file: Some(file) }))
    }
}

fn open(dir: &RepoDir, options: &mut std::fs::OpenOptions) -> io::Result<File> {
    options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(dir.file(LOCK_FILE))
}

fn is_taken(locked: Result<(), TryLockError>) -> io::Result<bool> {
    match locked {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// Whether a process has the repository open under a lock file that has been deleted.
fn is_claimed(dir: &RepoDir) -> bool {
    let Ok(handle) = File::open(dir.file("")) else { return false };
    matches!(handle.try_lock(), Err(TryLockError::WouldBlock))
}
