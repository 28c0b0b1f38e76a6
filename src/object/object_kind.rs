//! The kinds of object, and the id that a kind and a payload make.

use sha1::{Digest, Sha1};

use super::codec::malformed;
use super::id::Id;
use crate::error::Result;

/// The version of the object encoding, which every id covers.
const ENCODING_VERSION: u8 = 1;

/// What an object's payload holds. The value is its type tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub(crate) enum ObjectKind {
    Chunk = b'b',
    FilePage = b'f',
    DirPage = b'd',
    Commit = b'c',
}

impl ObjectKind {
    pub fn from_tag(tag: u8) -> Result<Self> {
        let kinds = [Self::Chunk, Self::FilePage, Self::DirPage, Self::Commit];
        let kind = kinds.into_iter().find(|kind| *kind as u8 == tag);
        kind.ok_or_else(|| malformed("an unknown kind of object"))
    }

    /// The id that an object of this kind with this payload has.
    pub fn id_of(self, payload: &[u8]) -> Id {
        Id(Sha1::new_with_prefix(self.prefix()).chain_update(payload).finalize().into())
    }

    /// What is hashed before the payload.
    pub(super) fn prefix(self) -> [u8; 2] {
        [self as u8, ENCODING_VERSION]
    }
}
