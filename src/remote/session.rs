//! A repository and a remote, once it is known that they belong together.

use super::cipher::Key;
use super::decsync::{self, Ledger};
use super::identity::{Device, Identity};
use super::layout::{Collection, KEY_FILE};
use super::location::Location;
use super::password::{KeyFile, Password, match_password};
use super::reconcile::note_shared;
use super::refs::Refs;
use super::shelf::{Packs, Shelf};
use crate::error::{Context, Error, Result};
use crate::lock::Rank;
use crate::object::Encode;
use crate::progress::Progress;
use crate::work::Branches;

const MAX_KEY_FILE: u64 = 1 << 10;
/// There is more than one only if devices began a remote before they saw each other's files.
const MAX_KEYS: usize = 16;

pub(crate) struct Session<'a> {
    pub(super) branches: &'a Branches,
    pub(super) location: Location,
    pub(super) device: Device,
    pub(super) progress: &'a dyn Progress,
    pub(super) identity: Identity,
    pub(super) collection: Collection,
    /// Never empty. The device writes with the first.
    pub(super) keys: Vec<Key>,
    /// The key file that the device has yet to write.
    unwritten_key: Option<KeyFile>,
    _turn: crate::lock::MutexGuard<'static, ()>,
}

impl<'a> Session<'a> {
    /// Lists the remote and checks the password. It changes nothing, here or there.
    pub fn open(
        branches: &'a Branches,
        location: Location,
        device: Device,
        password: Option<&Password>,
        progress: &'a dyn Progress,
    ) -> Result<Self> {
        // A device is the only writer of its files, so its own commands take turns.
        static TURN: crate::lock::Mutex<()> = crate::lock::Mutex::new(Rank::Remote, ());
        let _turn = TURN.lock();
        let action = format!("cannot use the remote {}", location.address);
        let identity = Identity::of(&branches.history)?;
        let collection = choose(&location, &identity, password.is_some()).context(|| &action)?;
        let (keys, unwritten_key) = (vec![Key::Plain], None);
        let mut session = Self {
            branches,
            location,
            device,
            progress,
            identity,
            collection,
            keys,
            unwritten_key,
            _turn,
        };
        let password = match_password(session.collection.is_encrypted, password);
        password.and_then(|p| p.map_or(Ok(()), |p| session.unlock(p))).context(|| &action)?;
        Ok(session)
    }

    /// Whether no device has written to the remote yet.
    pub fn is_new(&self) -> bool {
        self.collection.devices.is_empty()
    }

    pub(super) fn require_existing(&self) -> Result<()> {
        if !self.is_new() {
            return Ok(());
        }
        Err(Error::failed(format!("there is no remote at {}", self.location.address))
            .with_hint("check the address, and that the disk is mounted"))
    }

    pub(super) fn key(&self) -> &Key {
        &self.keys[0]
    }

    fn unlock(&mut self, password: &Password) -> Result<()> {
        let repository = self.collection.repository;
        if self.is_new() {
            let (file, key) = KeyFile::create(password, repository)?;
            (self.keys, self.unwritten_key) = (vec![key], Some(file));
            return Ok(());
        }
        let own = self.key_file(&self.device)?;
        let mut files: Vec<KeyFile> = own.iter().cloned().collect();
        for device in self.collection.devices.keys() {
            let file = self.key_file(device)?.filter(|file| !files.contains(file));
            files.extend(file);
            if files.len() > MAX_KEYS {
                return Err(Error::failed(format!("it has more than {MAX_KEYS} different keys")));
            }
        }
        // One device's copy may be damaged while another's is sound.
        let (mut unlocked, mut failure) = (Vec::new(), None);
        for file in files {
            match file.unlock(password, repository) {
                Ok(key) => unlocked.push((file, key)),
                Err(error) => failure = Some(error),
            }
        }
        let Some((first, _)) = unlocked.first() else {
            return Err(failure.unwrap_or_else(|| {
                Error::failed("it is encrypted, and its key is missing or damaged")
                    .with_hint("if it is still being copied, try again later")
            }));
        };
        self.unwritten_key = Some(first.clone()).filter(|first| own.as_ref() != Some(first));
        self.keys = unlocked.into_iter().map(|(_, key)| key).collect();
        Ok(())
    }

    fn key_file(&self, device: &Device) -> Result<Option<KeyFile>> {
        let Some(file) = self.collection.file(device, KEY_FILE) else { return Ok(None) };
        let bytes = self.location.volume.read_all(&file.path, MAX_KEY_FILE)?;
        Ok(bytes.and_then(|bytes| KeyFile::from_bytes(bytes).ok()))
    }

    pub(super) fn packs(&self) -> Result<Packs> {
        let Location { address, volume } = &self.location;
        let shelf = Shelf::new(
            self.branches.store.dir().path(),
            address,
            volume.clone(),
            self.keys.clone(),
        );
        shelf.open_listed(&self.collection, self.progress)
    }

    pub(super) fn ledger<'b>(&'b self, device: &'b Device) -> Result<Ledger<'b>> {
        Ledger::read(&*self.location.volume, &self.collection, device, &self.keys)
    }

    /// Has `upload` send the packs, and only then writes the heads that name what they hold.
    pub(super) fn publish<T>(&self, upload: impl FnOnce() -> Result<T>) -> Result<T> {
        let volume = &*self.location.volume;
        // Taken first, so that a snapshot which is made meanwhile is not named without being sent.
        let refs = Refs::local(&self.branches.history)?;
        decsync::mark(volume)?;
        if let Some(file) = &self.unwritten_key {
            volume.write(&self.collection.path(&self.device, KEY_FILE), file.to_bytes().into())?;
        }
        let value = upload()?;
        note_shared(&self.branches.history, &refs)?;
        self.ledger(&self.device)?.publish(&refs.to_entries(), self.key())?;
        Ok(value)
    }
}

/// The repository's own collection, one that it may adopt, or a new one if the remote is empty.
fn choose(location: &Location, identity: &Identity, has_password: bool) -> Result<Collection> {
    let mut all = Collection::all(&*location.volume)?;
    all.sort_by_key(|other| (other.repository == identity.id, other.is_encrypted == has_password));
    let Some(best) = all.pop() else { return Ok(Collection::new(identity.id, has_password)) };
    identity.require_kin(best.repository)?;
    if best.repository != identity.id && all.iter().any(|other| other.repository != best.repository)
    {
        return Err(Error::failed("it holds more than one repository")
            .with_hint("move all but one of the folders in its `revfs` folder elsewhere"));
    }
    Ok(best)
}
