//! A repository and a remote, once it is known that they belong together.

use super::backend::address::{Location, RemoteAddress};
use super::backend::contract::Backend;
use super::crypto::password::Password;
use super::decsync::collection::DecSyncCollection;
use super::decsync::entries::EntryFiles;
use super::decsync::keyring::Keyring;
use super::device::DeviceName;
use super::identity::RepoIdentity;
use super::table_cache::{ListedPacks, TableCache};
use crate::error::{Context, Error, Result};
use crate::progress::Progress;
use crate::work::Branches;

/// What `sync`, `clone`, `prune` and `repair` work on.
pub(super) struct OpenRemote<'a> {
    pub branches: &'a Branches,
    location: Location,
    /// The name under which the repository writes.
    pub device: DeviceName,
    pub progress: &'a dyn Progress,
    /// As it was when the remote was opened.
    pub identity: RepoIdentity,
    /// The remote is listed once, when it is opened. Files that come later are not seen.
    pub collection: DecSyncCollection,
    pub keyring: Keyring,
}

impl<'a> OpenRemote<'a> {
    /// Lists the remote and checks the password. It changes nothing, here or there.
    pub fn open(
        branches: &'a Branches,
        location: Location,
        device: DeviceName,
        password: Option<&Password>,
        progress: &'a dyn Progress,
    ) -> Result<Self> {
        let action = || format!("cannot use the remote {}", location.address);
        let backend = &*location.backend;
        let identity = RepoIdentity::of(&branches.history);
        let collection = choose_collection(backend, &identity, password).context(action)?;
        let keyring = Keyring::unlock(backend, &collection, &device, password).context(action)?;
        Ok(Self { branches, location, device, progress, identity, collection, keyring })
    }

    pub fn address(&self) -> &RemoteAddress {
        &self.location.address
    }

    pub fn backend(&self) -> &dyn Backend {
        &*self.location.backend
    }

    /// Fails if no device had written to the remote.
    pub fn require_existing(&self) -> Result<()> {
        if self.collection.is_empty() {
            return Err(Error::failed(format!("there is no remote at {}", self.address()))
                .with_hint("check the address, and that the disk is mounted"));
        }
        Ok(())
    }

    pub fn open_packs(&self) -> Result<ListedPacks> {
        let store = &self.branches.store;
        let backend = self.location.backend.clone();
        let keys = self.keyring.all().to_vec();
        TableCache::new(store.dir(), self.address(), backend, keys)
            .read_only_if(store.is_read_only())
            .open_listed(&self.collection, self.progress)
    }

    pub fn read_entry_files<'b>(&'b self, device: &'b DeviceName) -> Result<EntryFiles<'b>> {
        EntryFiles::read(self.backend(), &self.collection, device, self.keyring.all())
    }
}

/// The repository's own collection, one that it may adopt, or a new one if the remote is empty.
fn choose_collection(
    backend: &dyn Backend,
    identity: &RepoIdentity,
    password: Option<&Password>,
) -> Result<DecSyncCollection> {
    let wants_encryption = password.is_some();
    let mut all = DecSyncCollection::list_all(backend)?;
    // The best goes last: the repository's own, and of those the one that suits the password.
    all.sort_by_key(|it| (it.repository == identity.id, it.is_encrypted == wants_encryption));
    let Some(best) = all.pop() else {
        return Ok(DecSyncCollection::new(identity.id, wants_encryption));
    };
    identity.require_compatible(best.repository)?;
    let would_adopt = best.repository != identity.id;
    if would_adopt && all.iter().any(|other| other.repository != best.repository) {
        return Err(Error::failed("it holds more than one repository")
            .with_hint("move all but one of the folders in its `revfs` folder elsewhere"));
    }
    Ok(best)
}
