//! A remote that has been chosen and unlocked for one repository.

use super::backend::address::{Location, RemoteAddress};
use super::backend::contract::Backend;
use super::catalog::cache::{CatalogPlace, cache_folder};
use super::crypto::key::Key;
use super::crypto::password::Password;
use super::decsync::collection::{DecSyncCollection, MARKER_FILE};
use super::decsync::keyring::{Keyring, Trying};
use super::fetch::{Fetcher, StoreOrPacks};
use super::identity::RepoIdentity;
use super::lazy::dir::is_lazy;
use super::lazy::origin::LazyOrigin;
use super::survey::overview::Overview;
use super::survey::whole::{OnBrokenPack, Survey, Surveyor};
use super::this_device::ThisDevice;
use crate::error::{Context, Error, Result};
use crate::history::KnownPeers;
use crate::progress::Progress;
use crate::store::Store;
use crate::work::Branches;

pub(super) struct OpenRemote<'a> {
    pub branches: &'a Branches,
    pub location: Location,
    pub device: ThisDevice,
    pub progress: &'a dyn Progress,
    /// As it was when the remote was opened.
    pub identity: RepoIdentity,
    pub keyring: Keyring,
}

impl<'a> OpenRemote<'a> {
    /// Lists the remote and checks the password. It changes nothing, here or there.
    pub fn open(
        branches: &'a Branches,
        location: Location,
        device: ThisDevice,
        identity: RepoIdentity,
        password: Option<&Password>,
        progress: &'a dyn Progress,
    ) -> Result<(Self, Overview)> {
        let action = || format!("cannot use the remote {}", location.address);
        let backend = &*location.backend;
        let collection = choose_collection(backend, &identity, password).context(action)?;
        let keyring =
            Keyring::unlock(backend, &collection, password, Trying::Enough).context(action)?;
        Self { branches, location, device, progress, identity, keyring }.with_overview(collection)
    }

    /// Reads what the devices say, and becomes a new device if another copy has this one's name.
    pub fn with_overview(mut self, collection: DecSyncCollection) -> Result<(Self, Overview)> {
        let overview = Overview::read(self.backend(), &self.keyring.keys, collection)?;
        if self.device.never_wrote(overview.state_of(&self.device.name).sequence) {
            let old = self.device.name.clone();
            self.device.take_new_name()?;
            self.progress.warn(&format!(
                "another copy of this repository has written as {old}, so this one is now {}; \
                 if that copy is gone, run `revfs device retire REMOTE {old}`",
                self.device.name
            ));
        }
        Ok((self, overview))
    }

    pub fn address(&self) -> &RemoteAddress {
        &self.location.address
    }

    pub fn backend(&self) -> &dyn Backend {
        &*self.location.backend
    }

    pub fn store(&self) -> &'a Store {
        &self.branches.store
    }

    /// It is the same for all devices that see one another's files at once.
    pub fn copy_stamp(&self) -> Result<Option<String>> {
        self.backend().copy_stamp(MARKER_FILE)
    }

    /// Fails if no device has written to the remote.
    pub fn require_existing(&self, overview: &Overview) -> Result<()> {
        if overview.collection.is_empty() {
            return Err(Error::failed(format!("there is no remote at {}", self.address()))
                .with_hint("check the address, and that the disk is mounted"));
        }
        Ok(())
    }

    /// The key with which this device seals. It keeps to that of its state.
    pub fn writing_key<'o>(&'o self, overview: &'o Overview) -> &'o Key {
        let own = overview.devices.get(&self.device.name).and_then(|view| view.stored.as_ref());
        own.map_or(&self.keyring.keys[0], |(key, _)| key)
    }

    pub fn catalog_place(&self) -> CatalogPlace {
        CatalogPlace::of_remote(self.store().dir(), self.address(), !self.store().is_read_only())
    }

    pub fn surveyor(&self, on_broken: OnBrokenPack) -> Surveyor<'_> {
        Surveyor {
            backend: self.location.backend.clone(),
            keys: &self.keyring.keys,
            place: self.catalog_place(),
            on_broken,
            progress: self.progress,
        }
    }

    /// The remote as it is now.
    pub fn survey_again(&self, earlier: &Overview, on_broken: OnBrokenPack) -> Result<Survey> {
        self.surveyor(on_broken).survey(earlier.read_again(self.backend(), &self.keyring.keys)?)
    }

    /// Whether the repository is a lazy clone of this very remote.
    pub fn is_origin(&self) -> Result<bool> {
        let origin = LazyOrigin::load(self.store().dir())?;
        Ok(origin
            .is_some_and(|origin| origin.address.fingerprint() == self.address().fingerprint()))
    }

    pub fn is_send_only(&self) -> Result<bool> {
        KnownPeers(self.store()).is_send_only(&self.address().fingerprint())
    }

    pub fn source<'s>(&'s self, packs: &'s Fetcher) -> Result<StoreOrPacks<'s>> {
        let has_other_origin = is_lazy(self.store().dir()) && !self.is_origin()?;
        Ok(StoreOrPacks { store: self.store(), packs, has_other_origin })
    }
}

/// Refuses to start a remote at an address where the repository has used one.
pub(crate) fn require_unknown(store: &Store, address: &RemoteAddress) -> Result<()> {
    // The first release kept no list, but it did keep a cache.
    if KnownPeers(store).has_remote(&address.fingerprint())?
        || store.dir().file(cache_folder(address)).exists()
    {
        return Err(Error::failed(format!(
            "the remote {address} is missing or empty, and was not before"
        ))
        .with_hint("check that its disk is mounted; `revfs sync --create` starts it anew"));
    }
    Ok(())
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
