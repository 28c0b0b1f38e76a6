//! An open repository.

use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::{Timestamp, ZonedDateTime};

use super::caller::Caller;
use super::mounts::Mounts;
use crate::config::Config;
use crate::error::{ErrorKind, Result};
use crate::history::{History, RefName, Revision, resolve_name};
use crate::lock::Mutex;
use crate::mount_table::MountDevice;
use crate::progress::Progress;
use crate::remote::attach_lazy_remote;
use crate::store::{IfDamaged, RepoDir, RepoLock, Store};
use crate::work::{Branches, Work};

/// A repository that this process has open. Dropping it makes pending edits durable.
pub(crate) struct Repo {
    pub store: Arc<Store>,
    pub history: Arc<History>,
    pub branches: Branches,
    pub mounts: Mounts,
    /// The temporary branches that have been made, and are not mounted yet.
    pub(super) starting_forks: Mutex<BTreeSet<RefName>>,
}

impl Repo {
    /// With no lock, it is only read.
    pub fn open(dir: RepoDir, lock: Option<RepoLock>, if_damaged: IfDamaged) -> Result<Self> {
        let store = Store::open(dir, lock, if_damaged)?;
        attach_lazy_remote(&store);
        Ok(Self::new(Branches::new(store)))
    }

    pub fn new(mut branches: Branches) -> Self {
        branches.honours_gitignore = Config::honours_gitignore;
        Self {
            store: branches.store.clone(),
            history: branches.history.clone(),
            mounts: Mounts::new(branches.history.clone()),
            branches,
            starting_forks: Mutex::default(),
        }
    }

    /// Upgrades an older format now, while somebody is there to watch. If the disk does not allow
    /// that, a command that turns out to write nothing still works, and any other hears why.
    pub fn try_upgrade(&self, progress: &dyn Progress) -> Result<()> {
        match self.store.prepare_for_writing(progress) {
            Err(error) if error.is_out_of_room() => {
                progress.warn(&format!("{error}; {}", error.hint().unwrap_or_default()));
                Ok(())
            }
            Err(error) if matches!(error.kind(), ErrorKind::Os(_) | ErrorKind::Damage) => Ok(()),
            outcome => outcome,
        }
    }

    /// The repository's settings as they are now.
    pub fn config(&self) -> Result<Config> {
        Config::load(self.store.dir())
    }

    /// The branch of the mount on `device` if that is alive, and otherwise the current branch.
    pub fn branch_of(&self, device: Option<MountDevice>) -> Result<RefName> {
        match device.and_then(|device| self.mounts.on(device)) {
            Some(mount) => Ok(mount.work().branch()),
            None => self.history.current_branch(),
        }
    }

    /// The writable layer of that branch.
    pub fn work_of(&self, device: Option<MountDevice>) -> Result<Arc<Work>> {
        self.branches.work(&self.branch_of(device)?)
    }

    /// The revision that `name` means to the caller at this moment.
    pub fn resolve(&self, caller: &Caller, name: &str) -> Result<Revision> {
        let now = ZonedDateTime::new(Timestamp::now(), caller.zone.clone());
        resolve_name(&self.history, name, &self.branch_of(caller.mount)?, &now)
    }
}
