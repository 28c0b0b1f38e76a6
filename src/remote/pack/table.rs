//! The end of a pack: what it holds, what it builds on, and where its sections are.

use std::fmt;

use super::group::MAX_GROUP;
use super::index::{Filter, MAX_BLOCK};
use crate::error::Result;
use crate::object::{CommitId, Decoder, Encode, Encoder, Id, malformed};
use crate::remote::cipher::{KeyId, Salt, random};

const MAGIC: &[u8; 8] = b"revfspk1";
pub(super) const TRAILER_BYTES: usize = 36;
/// Enough for 100 million objects, which only a bundle can have.
pub(super) const MAX_TABLE: usize = 256 << 20;

/// A pack's random name, which is also its salt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PackName(pub Salt);

impl PackName {
    pub fn random() -> Result<Self> {
        random().map(Self)
    }
}

impl fmt::Display for PackName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PackedCommit {
    pub id: CommitId,
    /// The writer had forgotten it. It comes without its tree, to link its children to its parents.
    pub is_bare: bool,
}

/// A pack's place in history.
#[derive(Default)]
pub(crate) struct Listing {
    /// Greater than that of every pack which the writer could see.
    pub sequence: u64,
    /// These packs, and those that they need, hold all that this one's objects refer to.
    pub needs: Vec<PackName>,
    /// Parents come before their children.
    pub commits: Vec<PackedCommit>,
}

pub(super) struct Table {
    pub listing: Listing,
    /// The sealed length of each group.
    pub groups: Vec<u32>,
    /// The first id and the sealed length of each index block.
    pub blocks: Vec<(Id, u32)>,
    pub filter: Filter,
}

pub(super) struct Trailer {
    pub name: PackName,
    pub key: KeyId,
    pub table_bytes: u32,
}

impl Trailer {
    pub fn to_bytes(&self) -> Vec<u8> {
        [&self.name.0[..], &self.key, &self.table_bytes.to_le_bytes(), MAGIC].concat()
    }

    /// The trailer that `bytes` end with, if they do.
    pub fn ending(bytes: &[u8]) -> Option<Self> {
        let (bytes, table_bytes) = bytes.strip_suffix(MAGIC)?.split_last_chunk()?;
        let (bytes, key) = bytes.split_last_chunk()?;
        let name = PackName(*bytes.last_chunk()?);
        Some(Self { name, key: *key, table_bytes: u32::from_le_bytes(*table_bytes) })
    }
}

impl Encode for PackName {
    fn encode(&self, out: &mut Encoder) {
        out.raw(&self.0);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        input.array().map(Self)
    }
}

impl Encode for PackedCommit {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.id.0).byte(self.is_bare.into());
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { id: CommitId(input.get()?), is_bare: input.bounded::<u8>(1)? == 1 })
    }
}

impl Encode for Table {
    fn encode(&self, out: &mut Encoder) {
        let Listing { sequence, needs, commits } = &self.listing;
        out.put(sequence).put(needs).put(commits);
        out.put(&self.groups).put(&self.blocks).bytes(&self.filter.0);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let sequence = input.bounded(i64::MAX as u64)?;
        let table = Self {
            listing: Listing { sequence, needs: input.get()?, commits: input.get()? },
            groups: input.get()?,
            blocks: input.get()?,
            filter: Filter(input.bytes()?),
        };
        let is_sound =
            table.groups.iter().all(|bytes| (1..=MAX_GROUP).contains(&(*bytes as usize)))
                && table.blocks.iter().all(|block| (1..=MAX_BLOCK).contains(&(block.1 as usize)))
                && table.blocks.is_sorted_by(|a, b| a.0 < b.0);
        if is_sound { Ok(table) } else { Err(malformed("oversized or unsorted sections")) }
    }
}
