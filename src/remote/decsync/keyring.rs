//! The key files of a remote, and the secrets that a password gets out of them.
//!
//! Each password has a key file, stored twice and named after its own bytes, so none is ever written
//! over. They hold different secrets only if devices began the remote before they saw each other's
//! files. In format 1, each device has a copy of one in its own directory.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::collection::DecSyncCollection;
use crate::error::{Error, Result};
use crate::object::Encode;
use crate::remote::backend::contract::Backend;
use crate::remote::crypto::key::Key;
use crate::remote::crypto::key_file::KeyFile;
use crate::remote::crypto::password::{Password, require_password_if};
use crate::remote::fetch::is_lost;
use crate::remote::fingerprint::fingerprint;
use crate::remote::flaw::Flaw;

const FORMAT_1_FILE: &str = "key";
const SUFFIXES: [&str; 2] = [".key", ".copy"];
const MAX_KEY_FILE_BYTES: u64 = 1 << 10;
/// Bounds the time that unlocking takes, since each different file is slow to try.
pub(crate) const MAX_KEY_FILES: usize = 32;
const ID_DIGITS: usize = 16;

/// One key file, with all its copies.
#[derive(Clone, Default)]
pub(crate) struct StoredKey {
    /// The id of its secret in hex. A file of format 1 does not say, until it has been opened.
    pub secret: Option<String>,
    /// `None` if no copy is whole.
    pub bytes: Option<Bytes>,
    /// The copies that are whole.
    pub paths: Vec<String>,
    /// Whether it has, or should have, the two files of format 2.
    is_in_format_2: bool,
    /// Whether the password has opened it.
    pub is_open: bool,
}

/// Which key files a password is tried on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trying {
    /// Those whose secrets it has not opened yet.
    Enough,
    All,
}

#[derive(Default)]
pub(crate) struct Keyring {
    /// Never empty.
    pub keys: Vec<Key>,
    /// By id.
    pub stored: BTreeMap<String, StoredKey>,
}

impl Keyring {
    /// For one who has the secrets, and no password.
    pub fn of(keys: Vec<Key>) -> Self {
        Self { keys, stored: BTreeMap::new() }
    }

    /// The keys that `password` opens, or a new key if the collection is empty. Nothing is written.
    pub fn unlock(
        backend: &dyn Backend,
        collection: &DecSyncCollection,
        password: Option<&Password>,
        trying: Trying,
    ) -> Result<Self> {
        require_password_if(collection.is_encrypted, password)?;
        let Some(password) = password else { return Ok(Self::of(vec![Key::Plain])) };
        if collection.is_empty() {
            let (file, key) = KeyFile::create(password, collection.repository)?;
            let stored = BTreeMap::from([StoredKey::new(&file, &key)]);
            return Ok(Self { keys: vec![key], stored });
        }

        let mut keyring = Self { keys: Vec::new(), stored: read_key_files(backend, collection)? };
        let mut last_failure = None;
        for stored in keyring.stored.values_mut() {
            let has_secret = keyring.keys.iter().any(|key| Some(secret_id(key)) == stored.secret);
            let Some(bytes) = stored.bytes.clone() else { continue };
            if has_secret && trying == Trying::Enough {
                continue;
            }
            match KeyFile::from_bytes(bytes)?.unlock(password, collection.repository) {
                Ok(key) => {
                    stored.is_open = true;
                    stored.secret = Some(secret_id(&key));
                    keyring.keys.extend((!keyring.keys.contains(&key)).then_some(key));
                }
                // It is most likely another password's.
                Err(error) => last_failure = Some(error),
            }
        }
        if keyring.keys.is_empty() {
            return Err(last_failure.unwrap_or_else(|| {
                Error::damage("it is encrypted, and its key files are missing or damaged").with_hint(
                    "if it is still being copied, try again later; or copy `keys` from a backup of it",
                )
            }));
        }
        Ok(keyring)
    }

    /// Writes the files of format 2 that the open keys lack. A sync that was cut off may have left a
    /// new remote with one of two. In any other, such a key may be one that is being removed.
    pub fn write_new_files(
        &self,
        backend: &dyn Backend,
        collection: &DecSyncCollection,
        is_new_remote: bool,
    ) -> Result<()> {
        for (id, stored) in &self.stored {
            if stored.is_open && (!stored.is_in_format_2 || is_new_remote) {
                stored.write(id, backend, collection)?;
            }
        }
        Ok(())
    }

    /// The same keys, with the files of a newer listing.
    pub fn reread(&self, backend: &dyn Backend, collection: &DecSyncCollection) -> Result<Self> {
        Ok(Self { keys: self.keys.clone(), stored: read_key_files(backend, collection)? })
    }

    /// Writes each key file that is missing or damaged again, from its copy.
    pub fn mend(&self, backend: &dyn Backend, collection: &DecSyncCollection) -> Result<()> {
        for (id, stored) in self.stored.iter().filter(|(_, stored)| stored.is_in_format_2) {
            stored.write(id, backend, collection)?;
        }
        Ok(())
    }

    /// The files of format 2 that are missing or damaged.
    pub fn flaws(&self, collection: &DecSyncCollection) -> Vec<Flaw> {
        let all = self.stored.iter().filter(|(_, stored)| stored.is_in_format_2);
        let paths = all.flat_map(|(id, stored)| {
            stored.own_paths(id, collection).into_iter().filter(|path| !stored.paths.contains(path))
        });
        paths.map(|path| Flaw::of_file(collection, path)).collect()
    }
}

impl StoredKey {
    /// One that is not on the remote yet, with its id.
    pub fn new(file: &KeyFile, key: &Key) -> (String, Self) {
        let bytes = Bytes::from(file.to_bytes());
        let secret = Some(secret_id(key));
        (id_of(&bytes), Self { secret, bytes: Some(bytes), is_open: true, ..Self::default() })
    }

    /// Its paths in format 2.
    pub fn own_paths(&self, id: &str, collection: &DecSyncCollection) -> Vec<String> {
        let Some(secret) = &self.secret else { return Vec::new() };
        SUFFIXES.map(|suffix| collection.key_path(&format!("{secret}-{id}{suffix}"))).into()
    }

    /// Writes those of its paths in format 2 that are not whole.
    pub fn write(
        &self,
        id: &str,
        backend: &dyn Backend,
        collection: &DecSyncCollection,
    ) -> Result<()> {
        let Some(bytes) = &self.bytes else { return Ok(()) };
        for path in self.own_paths(id, collection).iter().filter(|path| !self.paths.contains(path))
        {
            backend.write(path, bytes.clone())?;
        }
        Ok(())
    }
}

fn secret_id(key: &Key) -> String {
    hex::encode(key.id())
}

fn id_of(key_file: &[u8]) -> String {
    fingerprint(&[key_file])[..ID_DIGITS].to_owned()
}

fn read_key_files(
    backend: &dyn Backend,
    collection: &DecSyncCollection,
) -> Result<BTreeMap<String, StoredKey>> {
    let read = |path: &str| match backend.read_all(path, MAX_KEY_FILE_BYTES) {
        Ok(bytes) => Ok(bytes.filter(|bytes| KeyFile::from_bytes(bytes.clone()).is_ok())),
        Err(error) if is_lost(&error) => Ok(None),
        Err(error) => Err(error),
    };
    let mut all = BTreeMap::<String, StoredKey>::new();
    for (name, file) in collection.files_from(collection.key_path("")) {
        let stem = SUFFIXES.iter().find_map(|suffix| name.strip_suffix(suffix));
        let Some((secret, id)) = stem.and_then(|stem| stem.split_once('-')) else { continue };
        if secret.len() != ID_DIGITS || id.len() != ID_DIGITS {
            continue;
        }
        let stored = all.entry(id.to_owned()).or_default();
        stored.secret = Some(secret.to_owned());
        stored.is_in_format_2 = true;
        if let Some(bytes) = read(&file.path)?.filter(|bytes| id_of(bytes) == id) {
            stored.bytes = Some(bytes);
            stored.paths.push(file.path);
        }
        require_few(&all)?;
    }
    for path in collection.devices.iter().map(|device| collection.path(device, FORMAT_1_FILE)) {
        // Another device may have a sound copy. If none has, `unlock` says so.
        if collection.size(&path).is_some()
            && let Some(bytes) = read(&path)?
        {
            let stored = all.entry(id_of(&bytes)).or_default();
            stored.bytes = Some(bytes);
            stored.paths.push(path);
            require_few(&all)?;
        }
    }
    Ok(all)
}

fn require_few(all: &BTreeMap<String, StoredKey>) -> Result<()> {
    // Twice what can be added, since devices may add some at the same time.
    if all.len() > 2 * MAX_KEY_FILES {
        return Err(Error::failed(format!("it has more than {} keys", 2 * MAX_KEY_FILES)));
    }
    Ok(())
}
