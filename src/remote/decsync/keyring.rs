//! The keys of a remote, from the key files of its devices.
//!
//! Each device keeps a copy of a key file. They hold different keys only if devices began the
//! remote before they saw each other's files.

use super::collection::DecSyncCollection;
use crate::error::{Error, Result};
use crate::object::Encode;
use crate::remote::backend::contract::Backend;
use crate::remote::crypto::key::Key;
use crate::remote::crypto::key_file::KeyFile;
use crate::remote::crypto::password::{Password, require_password_if};
use crate::remote::device::DeviceName;

const KEY_FILE: &str = "key";
const MAX_KEY_FILE_BYTES: u64 = 1 << 10;
/// Bounds the time that unlocking takes, since each different file is slow to try.
const MAX_KEY_FILES: usize = 16;

pub(crate) struct Keyring {
    /// Never empty. The device writes with the first.
    keys: Vec<Key>,
    /// The file of the first key, unless the device's own key file is that one already.
    unwritten: Option<KeyFile>,
}

impl Keyring {
    /// The keys that `password` opens, or a new key if the collection is empty. Nothing is written.
    pub fn unlock(
        backend: &dyn Backend,
        collection: &DecSyncCollection,
        device: &DeviceName,
        password: Option<&Password>,
    ) -> Result<Self> {
        require_password_if(collection.is_encrypted, password)?;
        let Some(password) = password else {
            return Ok(Self { keys: vec![Key::Plain], unwritten: None });
        };
        if collection.is_empty() {
            let (file, key) = KeyFile::create(password, collection.repository)?;
            return Ok(Self { keys: vec![key], unwritten: Some(file) });
        }

        let own = read_key_file(backend, collection, device)?;
        let mut keyring = Self { keys: Vec::new(), unwritten: None };
        let mut last_failure = None;
        for file in distinct_key_files(backend, collection, own.as_ref())? {
            match file.unlock(password, collection.repository) {
                Ok(key) => {
                    if keyring.keys.is_empty() && own.as_ref() != Some(&file) {
                        keyring.unwritten = Some(file);
                    }
                    keyring.keys.push(key);
                }
                // One device's copy may be damaged while another's is sound.
                Err(error) => last_failure = Some(error),
            }
        }
        if keyring.keys.is_empty() {
            return Err(last_failure.unwrap_or_else(|| {
                Error::failed("it is encrypted, and its key is missing or damaged")
                    .with_hint("if it is still being copied, try again later")
            }));
        }
        Ok(keyring)
    }

    pub fn all(&self) -> &[Key] {
        &self.keys
    }

    pub fn writing_key(&self) -> &Key {
        &self.keys[0]
    }

    /// Makes the device's key file that of the writing key. It replaces a file of the device that
    /// the password did not open, whatever that one held.
    pub fn write_key_file(
        &self,
        backend: &dyn Backend,
        collection: &DecSyncCollection,
        device: &DeviceName,
    ) -> Result<()> {
        if let Some(file) = &self.unwritten {
            backend.write(&collection.path(device, KEY_FILE), file.to_bytes().into())?;
        }
        Ok(())
    }
}

/// Each different key file once. The device's own is first, so that it keeps to its key.
fn distinct_key_files(
    backend: &dyn Backend,
    collection: &DecSyncCollection,
    own: Option<&KeyFile>,
) -> Result<Vec<KeyFile>> {
    let mut files = Vec::from_iter(own.cloned());
    for device in collection.devices.keys() {
        if let Some(file) = read_key_file(backend, collection, device)?
            && !files.contains(&file)
        {
            files.push(file);
        }
        if files.len() > MAX_KEY_FILES {
            return Err(Error::failed(format!("it has more than {MAX_KEY_FILES} different keys")));
        }
    }
    Ok(files)
}

/// `None` if the device has no key file, or one that is too large or malformed.
fn read_key_file(
    backend: &dyn Backend,
    collection: &DecSyncCollection,
    device: &DeviceName,
) -> Result<Option<KeyFile>> {
    let Some(file) = collection.file(device, KEY_FILE) else { return Ok(None) };
    let Some(bytes) = backend.read_all(&file.path, MAX_KEY_FILE_BYTES)? else { return Ok(None) };
    // Another device may have a sound copy. If none has, `unlock` says so.
    Ok(KeyFile::from_bytes(bytes).ok())
}
