//! The start of a bundle: its magic, the header's length in four bytes, and the header.

use std::io::{self, Read};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::object::{Decoder, Encode, Encoder, malformed};
use crate::remote::crypto::key_file::KeyFile;
use crate::remote::refs::RefEntries;
use crate::store::RepoId;

const MAGIC: &[u8; 8] = b"revfsbn1";
const LENGTH_BYTES: usize = size_of::<u32>();
const MAX_HEADER_BYTES: u32 = 64 << 20;

pub(super) const COPY_AGAIN_HINT: &str =
    "nothing was changed; copy the bundle again, or take what is left of it with --partial";

/// What a bundle says of itself. It is stored as JSON, so the names of the fields are fixed.
#[derive(Serialize, Deserialize)]
pub(super) struct BundleManifest {
    /// Repeats the header's, which is not sealed.
    pub repository: String,
    pub device: String,
    /// The name of the pack that follows, so that no other pack can be put behind this header.
    pub pack: String,
    /// The commits that the receiver must have.
    pub needs: Vec<String>,
    pub refs: RefEntries,
}

pub(super) struct BundleHeader {
    pub repository: RepoId,
    /// Only if the bundle is encrypted.
    pub key_file: Option<KeyFile>,
    /// A [`BundleManifest`], as a sealed message.
    pub sealed_manifest: Bytes,
}

impl BundleHeader {
    /// All that comes before the pack.
    pub fn to_framed_bytes(&self) -> Result<Vec<u8>> {
        let header = self.to_bytes();
        if header.len() > MAX_HEADER_BYTES as usize {
            return Err(Error::failed("there are too many tags for one bundle"));
        }
        let length = header.len() as u32;
        Ok([MAGIC.as_slice(), &length.to_le_bytes(), &header].concat())
    }

    /// Reads up to the start of the pack, and also returns how many bytes that took.
    pub fn read_framed(input: &mut dyn Read) -> Result<(Self, u64)> {
        if read_up_to(input, MAGIC.len())? != MAGIC {
            return Err(Error::failed("it is not a revfs bundle, or is from a newer revfs"));
        }
        let length = match read_up_to(input, LENGTH_BYTES)?.try_into().map(u32::from_le_bytes) {
            Ok(length) if length <= MAX_HEADER_BYTES => length as usize,
            _ => return Err(damaged_header()),
        };
        // What the decoder has against it would tell the user nothing more.
        let header = Self::from_bytes(read_up_to(input, length)?).map_err(|_| damaged_header())?;
        Ok((header, (MAGIC.len() + LENGTH_BYTES + length) as u64))
    }
}

impl Encode for BundleHeader {
    fn encode(&self, out: &mut Encoder) {
        out.bytes(&self.repository.0).put(&self.key_file).bytes(&self.sealed_manifest);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let id = input.bytes()?.as_ref().try_into().map_err(|_| malformed("a repository's id"))?;
        Ok(Self { repository: RepoId(id), key_file: input.get()?, sealed_manifest: input.bytes()? })
    }
}

/// Fewer bytes than `length` only at the end of the input.
fn read_up_to(input: &mut dyn Read, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(length as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub(super) fn damaged_header() -> Error {
    Error::damage("its header is damaged or missing").with_hint(COPY_AGAIN_HINT)
}
