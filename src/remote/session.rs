//! One command's use of a remote. A repository has one session at a time.

use super::backend::address::Location;
use super::crypto::password::Password;
use super::devices::{DeviceInfo, list_devices, retire};
use super::flaw::Flaw;
use super::identity::RepoIdentity;
use super::keys::Keys;
use super::open::OpenRemote;
use super::prune::run::{PruneOptions, Pruned, prune};
use super::survey::overview::Overview;
use super::sync::exchange::{SyncOptions, SyncReport, clone, sync};
use super::this_device::ThisDevice;
use super::verify::check::{RemoteFindings, verify};
use super::verify::mend::mend;
use crate::error::Result;
use crate::history::KnownPeers;
use crate::lock::MutexGuard;
use crate::progress::Progress;
use crate::work::Branches;

/// A device must be the only writer of its files. Only one process has its repository open for
/// writing, and this keeps that process's commands apart.
pub(super) fn lock_sessions(branches: &Branches) -> MutexGuard<'_, ()> {
    branches.remote_lock.lock()
}

/// Each job ends it, so that other commands can use remotes while a report waits for its reader.
pub(crate) struct Session<'a> {
    pub(super) remote: OpenRemote<'a>,
    pub(super) overview: Overview,
    _lock: MutexGuard<'a, ()>,
}

impl<'a> Session<'a> {
    /// Waits for any other session to end, lists the remote and checks the password. It changes
    /// nothing, here or there. `label` goes before the device's name.
    ///
    /// With `joins`, a repository that has never had a remote may take up another's, to send to it.
    pub fn open(
        branches: &'a Branches,
        location: Location,
        label: Option<&str>,
        password: Option<&Password>,
        joins: bool,
        progress: &'a dyn Progress,
    ) -> Result<Self> {
        let lock = lock_sessions(branches);
        let device = ThisDevice::load(branches.store.dir(), label)?;
        let is_joining = joins && !KnownPeers(&branches.store).has_any_remote()?;
        let identity = RepoIdentity { is_joining, ..RepoIdentity::of(&branches.history) };
        let (remote, overview) =
            OpenRemote::open(branches, location, device, identity, password, progress)?;
        Ok(Self { remote, overview, _lock: lock })
    }

    /// Whether no device has written to the remote.
    pub fn is_new(&self) -> bool {
        self.overview.collection.is_empty()
    }

    pub fn is_encrypted(&self) -> bool {
        self.overview.collection.is_encrypted
    }

    /// Receives and then sends.
    pub fn sync(self, options: SyncOptions) -> Result<SyncReport> {
        sync(&self.remote, self.overview, options)
    }

    /// Fills a new repository. Nothing is written to the remote.
    pub fn clone_all(self, options: SyncOptions) -> Result<SyncReport> {
        clone(&self.remote, self.overview, options)
    }

    /// Removes from the remote what the repository has forgotten, and merges small files.
    pub fn prune(self, options: PruneOptions) -> Result<Pruned> {
        prune(&self.remote, self.overview, options)
    }

    /// Checks all of the remote's structure, and a `share` of its file data from 0 to 1.
    pub fn verify(self, share: f64) -> Result<RemoteFindings> {
        verify(&self.remote, self.overview, share)
    }

    /// As `verify`, and mends what it can. Returns the flaws that have gone, and what is still wrong.
    pub fn mend(self, share: f64) -> Result<(Vec<Flaw>, RemoteFindings)> {
        mend(&self.remote, self.overview, share)
    }

    pub fn devices(self) -> Result<Vec<DeviceInfo>> {
        list_devices(&self.remote, &self.overview)
    }

    pub fn retire(self, device: &str) -> Result<SyncReport> {
        retire(&self.remote, self.overview, device)
    }

    /// `password` is the one that the session was opened with.
    pub fn keys(&self, password: Option<&Password>) -> Result<Keys<'_>> {
        self.remote.require_existing(&self.overview)?;
        Keys::open(&self.remote, &self.overview.collection, password)
    }
}
