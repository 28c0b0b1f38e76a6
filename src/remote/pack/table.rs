//! The end of a pack: what it holds, and where its sections are.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::block::MAX_BLOCK_BYTES;
use super::filter::BloomFilter;
use super::group::MAX_GROUP_BYTES;
use crate::error::Result;
use crate::object::{CommitId, Decoder, Encode, Encoder, Id, malformed};
use crate::remote::crypto::key::{KeyId, Salt, random_bytes};

pub(super) const TRAILER_BYTES: usize = 36;
/// Enough for 100 million objects, which only a bundle can have.
pub(super) const MAX_TABLE_BYTES: usize = 256 << 20;
/// Leaves room to count on from any pack's sequence.
pub(crate) const MAX_SEQUENCE: u64 = i64::MAX as u64;

/// The random name of a pack, which is also its salt, or of an index file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct PackName(pub Salt);

impl PackName {
    pub fn random() -> Result<Self> {
        random_bytes().map(Self)
    }

    /// `None` unless `digits` are a name as it is written.
    pub fn parse(digits: &str) -> Option<Self> {
        let mut name = Self(Salt::default());
        hex::decode_to_slice(digits, &mut name.0).ok()?;
        Some(name).filter(|_| !digits.contains(char::is_uppercase))
    }
}

impl From<PackName> for String {
    fn from(name: PackName) -> Self {
        name.to_string()
    }
}

impl TryFrom<String> for PackName {
    type Error = &'static str;

    fn try_from(digits: String) -> Result<Self, Self::Error> {
        Self::parse(&digits).ok_or("not the name of a pack")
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

/// What a pack holds. The value is the letter in its magic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum PackClass {
    /// Anything: a pack of format 1, or of a bundle.
    Mixed = b'k',
    /// Chunks.
    Data = b'd',
    /// Pages and commits. It lies in two equal files.
    Metadata = b'm',
}

impl PackClass {
    const ALL: [Self; 3] = [Self::Mixed, Self::Data, Self::Metadata];

    /// How many files a pack has.
    pub fn copies(self) -> usize {
        if self == Self::Metadata { 2 } else { 1 }
    }

    pub(super) fn from_letter(letter: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|class| *class as u8 == letter)
    }

    fn magic(self) -> &'static [u8; 8] {
        match self {
            Self::Mixed => b"revfspk1",
            Self::Data => b"revfspd2",
            Self::Metadata => b"revfspm2",
        }
    }
}

/// What a pack says of a commit that it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CommitState {
    /// Its tree is on the remote too.
    Live = 0,
    /// The writer had forgotten it. It comes without its tree, to link its children to its parents.
    Bare = 1,
    /// As `Bare`, even if a pack with a lower sequence lists it as live.
    Dropped = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PackedCommit {
    pub id: CommitId,
    pub state: CommitState,
    /// The writer never had some parent, as at the edge of a shallow clone. So none is waited for.
    pub lacks_parents: bool,
}

impl PackedCommit {
    const LACKS_PARENTS: u8 = 4;

    pub fn is_bare(&self) -> bool {
        self.state != CommitState::Live
    }
}

impl Encode for PackedCommit {
    fn encode(&self, out: &mut Encoder) {
        let flag = if self.lacks_parents { Self::LACKS_PARENTS } else { 0 };
        out.put(&self.id.0).byte(self.state as u8 | flag);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let id = CommitId(input.get()?);
        let byte = input.byte()?;
        let state = match byte & !Self::LACKS_PARENTS {
            0 => CommitState::Live,
            1 => CommitState::Bare,
            2 => CommitState::Dropped,
            _ => return Err(malformed("the state of a commit")),
        };
        Ok(Self { id, state, lacks_parents: byte & Self::LACKS_PARENTS != 0 })
    }
}

/// A pack's place among the others, and its commits.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct PackHistory {
    /// Greater than that of every pack which the writer could see.
    pub sequence: u64,
    /// In format 1, these packs and those that they need hold all that this one's objects refer to.
    pub needs: Vec<PackName>,
    pub commits: Vec<PackedCommit>,
}

impl Encode for PackHistory {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.sequence).put(&self.needs).put(&self.commits);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let sequence = input.bounded(MAX_SEQUENCE)?;
        Ok(Self { sequence, needs: input.get()?, commits: input.get()? })
    }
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
        out.put(&self.history).put(&self.group_bytes).put(&self.blocks).bytes(&self.filter.bits);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let table = Self {
            history: input.get()?,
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
    pub class: PackClass,
}

impl PackTrailer {
    pub fn to_bytes(&self) -> Vec<u8> {
        [self.name.0.as_slice(), &self.key_id, &self.table_bytes.to_le_bytes(), self.class.magic()]
            .concat()
    }

    /// The trailer that `bytes` end with, if they do.
    pub fn at_end_of(bytes: &[u8]) -> Option<Self> {
        let (bytes, magic) = bytes.split_last_chunk()?;
        let class = PackClass::ALL.into_iter().find(|class| class.magic() == magic)?;
        let (bytes, table_bytes) = bytes.split_last_chunk()?;
        let (bytes, key_id) = bytes.split_last_chunk()?;
        let name = PackName(*bytes.last_chunk()?);
        Some(Self { name, key_id: *key_id, table_bytes: u32::from_le_bytes(*table_bytes), class })
    }
}
