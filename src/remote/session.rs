//! One command's use of a remote. A process has one session at a time.

use super::backend::address::Location;
use super::crypto::password::Password;
use super::device::DeviceName;
use super::open::OpenRemote;
use super::prune::{PruneOptions, Pruned, prune};
use super::sync::exchange::{CloneOptions, SyncReport, clone, sync};
use crate::error::Result;
use crate::lock::{Mutex, MutexGuard, Rank};
use crate::progress::Progress;
use crate::work::Branches;

/// A device must be the only writer of its files. Only one process has its repository open, and
/// this keeps that process's commands apart.
static SESSION_LOCK: Mutex<()> = Mutex::new(Rank::Remote, ());

pub(crate) struct Session<'a> {
    pub(super) remote: OpenRemote<'a>,
    _lock: MutexGuard<'static, ()>,
}

impl<'a> Session<'a> {
    /// Waits for any other session to end, lists the remote and checks the password. It changes
    /// nothing, here or there.
    ///
    /// The listing is not renewed, so a session is good for one `sync` or `prune`.
    pub fn open(
        branches: &'a Branches,
        location: Location,
        device: DeviceName,
        password: Option<&Password>,
        progress: &'a dyn Progress,
    ) -> Result<Self> {
        let lock = SESSION_LOCK.lock();
        let remote = OpenRemote::open(branches, location, device, password, progress)?;
        Ok(Self { remote, _lock: lock })
    }

    /// Whether no device had written to the remote when the session was opened.
    pub fn is_new(&self) -> bool {
        self.remote.collection.is_empty()
    }

    /// Receives and then sends. With `make_origin`, this becomes the remote that is read lazily.
    pub fn sync(&self, make_origin: bool) -> Result<SyncReport> {
        sync(&self.remote, make_origin)
    }

    /// Fills a new repository. Nothing is written to the remote.
    pub fn clone_all(&self, options: CloneOptions) -> Result<SyncReport> {
        clone(&self.remote, options)
    }

    /// Removes from the remote what the repository has forgotten, and merges small packs.
    pub fn prune(&self, options: PruneOptions) -> Result<Pruned> {
        prune(&self.remote, options)
    }
}
