//! Key files, in which a password guards a random key.

use argon2::{Algorithm, Argon2, Params, Version};
use bytes::Bytes;

use super::key::{Key, SECRET_BYTES, Salt, random_bytes};
use super::password::Password;
use crate::error::{Error, Result};
use crate::object::{Decoder, Encode, Encoder, malformed};
use crate::store::RepoId;

const MAGIC: &[u8; 8] = b"revfsky1";
/// The costs of Argon2id for a new key file.
const MEMORY_KIB: u32 = 64 << 10;
const PASSES: u32 = 3;
const LANES: u32 = 1;
/// A key file that asks for more is refused before any of the work is done.
const MAX_MEMORY_KIB: u64 = 1 << 20;
const MAX_PASSES: u64 = 16;

/// A key, and the repository that it is for, sealed with a password.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct KeyFile {
    memory_kib: u32,
    passes: u32,
    salt: Salt,
    sealed: Bytes,
}

impl KeyFile {
    /// Makes a random key, and the file that holds it.
    pub fn create(password: &Password, repository: RepoId) -> Result<(Self, Key)> {
        let secret = random_bytes()?;
        Ok((Self::guarding(&secret, password, repository)?, Key::Secret(secret)))
    }

    /// Makes a file in which `password` guards a key that there is already.
    pub fn guarding(
        secret: &[u8; SECRET_BYTES],
        password: &Password,
        repository: RepoId,
    ) -> Result<Self> {
        let salt = random_bytes()?;
        let mut file = Self { memory_kib: MEMORY_KIB, passes: PASSES, salt, sealed: Bytes::new() };
        let password_key = file.key_from(password)?;
        let content = [secret.as_slice(), &repository.0].concat();
        file.sealed = password_key.seal_message(&content)?.into();
        Ok(file)
    }

    pub fn unlock(&self, password: &Password, repository: RepoId) -> Result<Key> {
        let Some(content) = self.key_from(password)?.open_message(&self.sealed) else {
            return Err(Error::failed("wrong password, or the key is damaged")
                .with_hint("check REVFS_PASSWORD or --password-file"));
        };
        match content.split_first_chunk() {
            Some((secret, id)) if id == repository.0 => Ok(Key::Secret(*secret)),
            _ => Err(Error::failed("the key belongs to another repository")),
        }
    }

    /// The key that seals this file. It is slow to work out on purpose, to hold up guessing.
    fn key_from(&self, password: &Password) -> Result<Key> {
        let params = Params::new(self.memory_kib, self.passes, LANES, None)
            .map_err(|error| Error::failed(error).during("the key is damaged"))?;
        let mut secret = [0; SECRET_BYTES];
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into(&password.0, &self.salt, &mut secret)
            .map_err(Error::failed)?;
        Ok(Key::Secret(secret))
    }
}

impl Encode for KeyFile {
    fn encode(&self, out: &mut Encoder) {
        out.raw(MAGIC).put(&self.memory_kib).put(&self.passes).raw(&self.salt).bytes(&self.sealed);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        if input.array()? != *MAGIC {
            return Err(malformed("not a key file"));
        }
        Ok(Self {
            memory_kib: input.bounded(MAX_MEMORY_KIB)?,
            passes: input.bounded(MAX_PASSES)?,
            salt: input.array()?,
            sealed: input.bytes()?,
        })
    }
}
