//! Protecting the sections of one file. Each is tied to its offset, so none can be moved.

use std::borrow::Cow;

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use twox_hash::XxHash3_64;

use crate::error::{Error, Result};

pub(crate) enum Sealer {
    /// Notices damage, but not forgery.
    Checksum {
        seed: u64,
    },
    Cipher(Box<LessSafeKey>),
}

impl Sealer {
    pub(super) fn checksumming(salt: &[u8]) -> Self {
        Self::Checksum { seed: XxHash3_64::oneshot(salt) }
    }

    /// `key` has 32 bytes, and is used for no other file.
    pub(super) fn encrypting(key: &[u8]) -> Result<Self> {
        let key = UnboundKey::new(&CHACHA20_POLY1305, key).map_err(Error::failed)?;
        Ok(Self::Cipher(Box::new(LessSafeKey::new(key))))
    }

    /// The offset is the nonce: a file must never have two sections sealed at one offset.
    pub fn seal(&self, offset: u64, mut section: Vec<u8>) -> Result<Vec<u8>> {
        match self {
            Self::Checksum { seed } => section.extend(checksum(seed ^ offset, &section)),
            Self::Cipher(key) => key
                .seal_in_place_append_tag(nonce(offset), Aad::empty(), &mut section)
                .map_err(Error::failed)?,
        }
        Ok(section)
    }

    /// What a seal adds, in bytes.
    pub fn overhead(&self) -> usize {
        match self {
            Self::Checksum { .. } => size_of::<u64>(),
            Self::Cipher(key) => key.algorithm().tag_len(),
        }
    }

    /// What a section that starts with these bytes would start with. Nothing is checked.
    pub fn peek<'a>(&self, offset: u64, sealed: &'a [u8]) -> Cow<'a, [u8]> {
        let Self::Cipher(key) = self else { return sealed.into() };
        let mut bytes = sealed.to_vec();
        // A stream cipher undoes itself. This fails only past 256 GiB, and the tag goes nowhere.
        _ = key.seal_in_place_separate_tag(nonce(offset), Aad::empty(), &mut bytes);
        bytes.into()
    }

    /// `None` if these are not the bytes that were sealed at this offset.
    pub fn open(&self, offset: u64, sealed: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Checksum { seed } => {
                let (section, sum) = sealed.split_last_chunk()?;
                (checksum(seed ^ offset, section) == *sum).then(|| section.to_vec())
            }
            Self::Cipher(key) => {
                let mut section = sealed.to_vec();
                // The cipher's error says no more than that the check failed.
                let plain = key.open_in_place(nonce(offset), Aad::empty(), &mut section).ok()?;
                let length = plain.len();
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
    nonce[..size_of::<u64>()].copy_from_slice(&offset.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}
