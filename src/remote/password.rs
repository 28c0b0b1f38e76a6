//! Passwords, and the key files in which they guard a random key.

use argon2::{Algorithm, Argon2, Params, Version};
use bytes::Bytes;

use super::cipher::{Key, Salt, random};
use crate::error::{Error, Result};
use crate::object::{Decoder, Encode, Encoder, malformed};
use crate::store::RepoId;

const MAGIC: &[u8; 8] = b"revfsky1";
const MEMORY_KIB: u32 = 64 << 10;
const PASSES: u32 = 3;
/// A key file that asks for more is refused before any of the work is done.
const MAX_MEMORY_KIB: u64 = 1 << 20;
const MAX_PASSES: u64 = 16;

/// It has no `Debug` or `Display`, so that it cannot reach a log.
pub(crate) struct Password(pub Vec<u8>);

/// A key, and the repository that it is for, sealed with a password.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct KeyFile {
    memory_kib: u32,
    passes: u32,
    salt: Salt,
    sealed: Bytes,
}

impl KeyFile {
    pub fn create(password: &Password, repository: RepoId) -> Result<(Self, Key)> {
        let secret: [u8; 32] = random()?;
        let (salt, sealed) = (random()?, Bytes::new());
        let mut file = Self { memory_kib: MEMORY_KIB, passes: PASSES, salt, sealed };
        let guard = file.stretch(password)?;
        file.sealed = guard.seal_message(&[&secret[..], &repository.0].concat())?.into();
        Ok((file, Key::Secret(secret)))
    }

    pub fn unlock(&self, password: &Password, repository: RepoId) -> Result<Key> {
        let content = self.stretch(password)?.open_message(&self.sealed).ok_or_else(|| {
            Error::failed("wrong password, or the key is damaged")
                .with_hint("check REVFS_PASSWORD or --password-file")
        })?;
        match content.split_first_chunk() {
            Some((secret, id)) if id == repository.0 => Ok(Key::Secret(*secret)),
            _ => Err(Error::failed("the key belongs to another repository")),
        }
    }

    fn stretch(&self, password: &Password) -> Result<Key> {
        let params = Params::new(self.memory_kib, self.passes, 1, None);
        let params = params.map_err(|error| Error::failed(error).during("the key is damaged"))?;
        let mut secret = [0; 32];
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

/// The password, if the data needs one. A password for plain data is refused: whoever gives one
/// counts on what is sent being secret, and on what is received being genuine.
pub(super) fn match_password(
    is_encrypted: bool,
    password: Option<&Password>,
) -> Result<Option<&Password>> {
    match (is_encrypted, password) {
        (true, None) => Err(Error::failed("it is encrypted, and no password was given")
            .with_hint("set REVFS_PASSWORD or use --password-file")),
        (false, Some(_)) => Err(Error::failed("a password was given, but it is not encrypted")
            .with_hint("unset REVFS_PASSWORD and leave out --password-file to use it as it is")),
        _ => Ok(password),
    }
}
