//! The key of a remote or a bundle, and all that is derived from it.

use ring::hmac;
use serde::{Deserialize, Serialize};

use super::sealer::Sealer;
use crate::error::{Error, Result};

pub(crate) const SECRET_BYTES: usize = 32;
const KEY_ID_BYTES: usize = 8;
const ALIAS_BYTES: usize = 16;
/// A message is one section, which is sealed as if it began a file.
const MESSAGE_OFFSET: u64 = 0;

/// Random bytes that name a pack or a message, and give it a key of its own.
pub(crate) type Salt = [u8; 16];

/// Says which key sealed a pack, and nothing about that key.
pub(crate) type KeyId = [u8; KEY_ID_BYTES];

/// Bytes from the kernel's random generator.
pub(crate) fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(Error::failed)?;
    Ok(bytes)
}

/// What a remote or a bundle is sealed with. It has no `Debug`, so that it cannot reach a log.
///
/// Lazy clones store it in `lazy/origin.json`, so the names of the variants are fixed.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Key {
    Plain,
    Secret([u8; SECRET_BYTES]),
}

impl Key {
    /// All zeros for the plain key.
    pub fn id(&self) -> KeyId {
        let mut id = KeyId::default();
        if let Some(derived) = self.derive(b"id", &[]) {
            id.copy_from_slice(&derived.as_ref()[..KEY_ID_BYTES]);
        }
        id
    }

    /// A stand-in for a name, which is always the same and tells nothing. The plain key has none.
    pub fn alias(&self, name: &[u8]) -> Option<String> {
        let derived = self.derive(b"alias", name)?;
        Some(hex::encode(&derived.as_ref()[..ALIAS_BYTES]))
    }

    /// The sealer of the one pack or message that has this salt.
    pub fn sealer(&self, salt: &Salt) -> Result<Sealer> {
        match self.derive(b"seal", salt) {
            Some(derived) => Sealer::encrypting(derived.as_ref()),
            None => Ok(Sealer::checksumming(salt)),
        }
    }

    /// A fresh salt, and then the sealed message.
    pub fn seal_message(&self, message: &[u8]) -> Result<Vec<u8>> {
        self.seal_with_salt(random_bytes()?, message)
    }

    /// As `seal_message`, and the same message always gives the same bytes.
    pub fn seal_repeatably(&self, message: &[u8]) -> Result<Vec<u8>> {
        let mut salt = Salt::default();
        if let Some(derived) = self.derive(b"salt", message) {
            salt.copy_from_slice(&derived.as_ref()[..size_of::<Salt>()]);
        }
        self.seal_with_salt(salt, message)
    }

    fn seal_with_salt(&self, salt: Salt, message: &[u8]) -> Result<Vec<u8>> {
        let sealed = self.sealer(&salt)?.seal(MESSAGE_OFFSET, message.to_vec())?;
        Ok([salt.as_slice(), &sealed].concat())
    }

    /// `None` if the message was changed, or sealed with another key.
    pub fn open_message(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (salt, section) = sealed.split_first_chunk()?;
        // A sealer fails only for a key of the wrong length, which `derive` never gives.
        self.sealer(salt).ok()?.open(MESSAGE_OFFSET, section)
    }

    /// 32 bytes that differ for each purpose and input. `None` for the plain key.
    fn derive(&self, purpose: &[u8], input: &[u8]) -> Option<hmac::Tag> {
        let Self::Secret(secret) = self else { return None };
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret);
        Some(hmac::sign(&key, &[purpose, b"\0", input].concat()))
    }
}
