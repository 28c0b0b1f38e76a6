//! Adding and removing passwords. Each guards the same secret, so no data is sent again.

use std::collections::BTreeMap;

use super::crypto::key::Key;
use super::crypto::key_file::KeyFile;
use super::crypto::password::Password;
use super::decsync::collection::DecSyncCollection;
use super::decsync::keyring::{Keyring, MAX_KEY_FILES, StoredKey, Trying};
use super::open::OpenRemote;
use crate::error::{Error, Result};

/// One password of a remote.
pub(crate) struct KeyInfo {
    pub id: String,
    /// The password that was given opens it.
    pub is_current: bool,
}

pub(crate) struct Keys<'a> {
    remote: &'a OpenRemote<'a>,
    collection: &'a DecSyncCollection,
    keyring: Keyring,
}

impl<'a> Keys<'a> {
    pub(super) fn open(
        remote: &'a OpenRemote<'a>,
        collection: &'a DecSyncCollection,
        password: Option<&Password>,
    ) -> Result<Self> {
        if !collection.is_encrypted {
            return Err(Error::failed("it is not encrypted, and so has no keys")
                .with_hint("only a new remote can be encrypted: sync to one with REVFS_PASSWORD"));
        }
        let keyring = Keyring::unlock(remote.backend(), collection, password, Trying::All)?;
        Ok(Self { remote, collection, keyring })
    }

    pub fn list(&self) -> Vec<KeyInfo> {
        let all = self.keyring.stored.iter();
        all.map(|(id, stored)| KeyInfo { id: id.clone(), is_current: stored.is_open }).collect()
    }

    /// The ids of those that the password opens.
    pub fn current(&self) -> Vec<String> {
        self.list().into_iter().filter(|key| key.is_current).map(|key| key.id).collect()
    }

    /// Lets `password` open all that the current one does. Returns the new ids.
    pub fn add(&mut self, password: &Password) -> Result<Vec<String>> {
        self.require_format_2()?;
        if self.keyring.stored.len() >= MAX_KEY_FILES {
            return Err(Error::failed(format!("it has {MAX_KEY_FILES} keys, which is the limit"))
                .with_hint("remove one with `revfs key remove`"));
        }
        let mut ids = Vec::new();
        for key in &self.keyring.keys {
            let Key::Secret(secret) = key else { continue };
            let file = KeyFile::guarding(secret, password, self.collection.repository)?;
            let (id, stored) = StoredKey::new(&file, key);
            stored.write(&id, self.remote.backend(), self.collection)?;
            self.keyring.stored.insert(id.clone(), stored);
            ids.push(id);
        }
        Ok(ids)
    }

    /// The full id of the one key that starts with `typed`.
    pub fn find(&self, typed: &str) -> Result<String> {
        match Vec::from_iter(self.keyring.stored.keys().filter(|id| id.starts_with(typed)))[..] {
            [only] if !typed.is_empty() => Ok(only.clone()),
            _ => Err(Error::not_found(format!("it has no key {typed}"))
                .with_hint("`revfs key list REMOTE` shows the ids")),
        }
    }

    /// Refuses to leave a secret with no key file.
    pub fn remove(&self, ids: &[String]) -> Result<()> {
        self.require_format_2()?;
        let backend = self.remote.backend();
        let (going, staying): (BTreeMap<_, _>, BTreeMap<_, _>) =
            self.keyring.stored.iter().partition(|(id, _)| ids.contains(id));
        for (id, stored) in &going {
            let has_same_secret = |other: &&StoredKey| {
                other.bytes.is_some() && other.secret.is_some() && other.secret == stored.secret
            };
            if stored.bytes.is_some() && !staying.values().any(has_same_secret) {
                return Err(Error::failed(format!("{id} is the only key to some of the data"))
                    .with_hint("use `revfs key change`, or add another password first"));
            }
        }
        for (id, stored) in &going {
            for path in stored.paths.iter().chain(&stored.own_paths(id, self.collection)) {
                backend.delete(path)?;
            }
        }
        self.undo_if_none_is_left(&going)
    }

    /// The first release would take the remote for one that has lost its key.
    fn require_format_2(&self) -> Result<()> {
        if self.collection.has_format_1() {
            return Err(Error::failed("the remote has format 1, whose password cannot change")
                .with_hint("`revfs sync` upgrades it, and older releases then refuse it"));
        }
        Ok(())
    }

    /// Somebody may have removed the other keys at the same time.
    fn undo_if_none_is_left(&self, removed: &BTreeMap<&String, &StoredKey>) -> Result<()> {
        let backend = self.remote.backend();
        let now = self.collection.list_again(backend)?;
        for (id, stored) in removed.iter().filter(|(_, stored)| stored.bytes.is_some()) {
            let mut others = self.keyring.stored.iter().filter(|it| it.1.secret == stored.secret);
            let is_there = |(id, other): (&String, &StoredKey)| {
                other
                    .paths
                    .iter()
                    .chain(&other.own_paths(id, &now))
                    .any(|it| now.size(it).is_some())
            };
            if !others.any(is_there) {
                let mut again = (*stored).clone();
                again.paths.clear();
                again.write(id, backend, &now)?;
                return Err(Error::failed(format!(
                    "{id} stays, since the other keys have just gone"
                )));
            }
        }
        Ok(())
    }
}
