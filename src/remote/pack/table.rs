//! The end of a pack: what it holds, what it builds on, and where its sections are.

use std::fmt;

use super::block::MAX_BLOCK_BYTES;
use super::filter::BloomFilter;
use super::group::MAX_GROUP_BYTES;
use crate::error::Result;
use crate::object::{CommitId, Decoder, Encode, Encoder, Id, malformed};
use crate::remote::crypto::key::{KeyId, Salt, random_bytes};

const MAGIC: &[u8; 8] = b"revfspk1";
pub(super) const TRAILER_BYTES: usize = 36;
/// Enough for 100 million objects, which only a bundle can have.
pub(super) const MAX_TABLE_BYTES: usize = 256 << 20;
/// Leaves room to count on from any pack's sequence.
const MAX_SEQUENCE: u64 = i64::MAX as u64;

/// A pack's random name, which is also its salt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PackName(pub Salt);

impl PackName {
    pub fn random() -> Result<Self> {
        random_bytes().map(Self)
    }
}

impl fmt::Display for PackName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PackedCommit {
    pub id: CommitId,
    /// The writer had forgotten it. It comes without its tree, to link its children to its parents.
    pub is_bare: bool,
}

impl Encode for PackedCommit {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.id.0).byte(self.is_bare.into());
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { id: CommitId(input.get()?), is_bare: input.bounded::<u8>(1)? == 1 })
    }
}

/// A pack's place among the others, and its commits.
#[derive(Default)]
pub(crate) struct PackHistory {
    /// Greater than that of every pack which the writer could see.
    pub sequence: u64,
    /// These packs, and those that they need, hold all that this one's objects refer to.
    pub needs: Vec<PackName>,
    /// Parents come before their children.
    pub commits: Vec<PackedCommit>,
}

/// What the table says of one index block.
pub(super) struct BlockSummary {
    pub first_id: Id,
    pub sealed_bytes: u32,
}

impl Encode for BlockSummary {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.first_id).put(&self.sealed_bytes);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { first_id: input.get()?, sealed_bytes: input.get()? })
    }
}

pub(super) struct PackTable {
    pub history: PackHistory,
    /// The sealed length of each group.
    pub group_bytes: Vec<u32>,
    pub blocks: Vec<BlockSummary>,
    pub filter: BloomFilter,
}

impl PackTable {
    /// Whether no section asks for an oversized read, and the blocks can be searched.
    fn is_valid(&self) -> bool {
        let fits = |bytes: u32, limit: usize| (1..=limit).contains(&(bytes as usize));
        self.group_bytes.iter().all(|bytes| fits(*bytes, MAX_GROUP_BYTES))
            && self.blocks.iter().all(|block| fits(block.sealed_bytes, MAX_BLOCK_BYTES))
            && self.blocks.is_sorted_by(|a, b| a.first_id < b.first_id)
    }
}

impl Encode for PackTable {
    fn encode(&self, out: &mut Encoder) {
        let PackHistory { sequence, needs, commits } = &self.history;
        out.put(sequence).put(needs).put(commits);
        out.put(&self.group_bytes).put(&self.blocks).bytes(&self.filter.bits);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let table = Self {
            history: PackHistory {
                sequence: input.bounded(MAX_SEQUENCE)?,
                needs: input.get()?,
                commits: input.get()?,
            },
            group_bytes: input.get()?,
            blocks: input.get()?,
            filter: BloomFilter { bits: input.bytes()? },
        };
        if !table.is_valid() {
            return Err(malformed("oversized or unsorted sections"));
        }
        Ok(table)
    }
}

/// The last bytes of a pack, which say how to open its table. They are not sealed.
pub(super) struct PackTrailer {
    pub name: PackName,
    pub key_id: KeyId,
    /// The table's sealed length.
    pub table_bytes: u32,
}

impl PackTrailer {
    pub fn to_bytes(&self) -> Vec<u8> {
        [self.name.0.as_slice(), &self.key_id, &self.table_bytes.to_le_bytes(), MAGIC].concat()
    }

    /// The trailer that `bytes` end with, if they do.
    pub fn at_end_of(bytes: &[u8]) -> Option<Self> {
        let (bytes, table_bytes) = bytes.strip_suffix(MAGIC)?.split_last_chunk()?;
        let (bytes, key_id) = bytes.split_last_chunk()?;
        let name = PackName(*bytes.last_chunk()?);
        Some(Self { name, key_id: *key_id, table_bytes: u32::from_le_bytes(*table_bytes) })
    }
}
