//! Sealing bytes: with a checksum on a plain remote, with authenticated encryption otherwise.

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::error::{Error, Result};

/// Random bytes that name a pack or a message, and give it a key of its own.
pub(super) type Salt = [u8; 16];

/// Says which key sealed a pack, and nothing about that key.
pub(super) type KeyId = [u8; 8];

pub(super) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(Error::failed)?;
    Ok(bytes)
}

/// What a remote or a bundle is sealed with.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Key {
    Plain,
    Secret([u8; 32]),
}

impl Key {
    pub fn id(&self) -> KeyId {
        let mut id = KeyId::default();
        self.derive(b"id", &[]).inspect(|tag| id.copy_from_slice(&tag.as_ref()[..8]));
        id
    }

    /// A stand-in for a name, which is always the same and tells nothing. A plain key has none.
    pub fn alias(&self, name: &[u8]) -> Option<String> {
        self.derive(b"alias", name).map(|tag| hex::encode(&tag.as_ref()[..16]))
    }

    /// The seal of the one pack or message that has this salt.
    pub fn seal(&self, salt: &Salt) -> Result<Seal> {
        let Some(tag) = self.derive(b"seal", salt) else {
            return Ok(Seal::Checksum(XxHash3_64::oneshot(salt)));
        };
        let key = UnboundKey::new(&CHACHA20_POLY1305, tag.as_ref()).map_err(Error::failed)?;
        Ok(Seal::Cipher(Box::new(LessSafeKey::new(key))))
    }

    /// A fresh salt, and then the message under its seal.
    pub fn seal_message(&self, message: &[u8]) -> Result<Vec<u8>> {
        let salt: Salt = random()?;
        Ok([&salt[..], &self.seal(&salt)?.close(0, message.to_vec())?].concat())
    }

    /// `None` if the message was changed, or sealed with another key.
    pub fn open_message(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (salt, rest) = sealed.split_first_chunk()?;
        self.seal(salt).ok()?.open(0, rest)
    }

    fn derive(&self, purpose: &[u8], input: &[u8]) -> Option<hmac::Tag> {
        let Self::Secret(secret) = self else { return None };
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret);
        Some(hmac::sign(&key, &[purpose, b"\0", input].concat()))
    }
}

/// Protects the sections of one file. Each is tied to its offset, so none can be moved.
pub(super) enum Seal {
    Checksum(u64),
    Cipher(Box<LessSafeKey>),
}

impl Seal {
    /// The offset is the nonce: a seal must never close two sections at one offset.
    pub fn close(&self, offset: u64, mut section: Vec<u8>) -> Result<Vec<u8>> {
        match self {
            Self::Checksum(seed) => section.extend(checksum(seed ^ offset, &section)),
            Self::Cipher(key) => key
                .seal_in_place_append_tag(nonce(offset), Aad::empty(), &mut section)
                .map_err(Error::failed)?,
        }
        Ok(section)
    }

    /// `None` if these are not the bytes that were closed at this offset.
    pub fn open(&self, offset: u64, sealed: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Checksum(seed) => {
                let (section, sum) = sealed.split_last_chunk()?;
                (checksum(seed ^ offset, section) == *sum).then(|| section.to_vec())
            }
            Self::Cipher(key) => {
                let mut section = sealed.to_vec();
                let length =
                    key.open_in_place(nonce(offset), Aad::empty(), &mut section).ok()?.len();
                section.truncate(length);
                Some(section)
            }
        }
    }
}

fn checksum(seed: u64, section: &[u8]) -> [u8; 8] {
    XxHash3_64::oneshot_with_seed(seed, section).to_le_bytes()
}

fn nonce(offset: u64) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[..8].copy_from_slice(&offset.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}
