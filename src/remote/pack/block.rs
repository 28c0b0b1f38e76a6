//! A pack's index: blocks, sorted by id, that say where each object is.

use crate::error::Result;
use crate::object::{Decoder, Encode, Encoder, Id, malformed};

pub(super) const MAX_BLOCK_ENTRIES: usize = 128;
/// The most that a sealed block can take.
pub(super) const MAX_BLOCK_BYTES: usize = 4 << 10;

/// Where an object is in its pack. Both numbers count from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PackSlot {
    pub group: u32,
    pub member: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BlockEntry {
    pub id: Id,
    pub slot: PackSlot,
}

impl Encode for BlockEntry {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.id).put(&self.slot.group).put(&self.slot.member);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { id: input.get()?, slot: PackSlot { group: input.get()?, member: input.get()? } })
    }
}

/// The part of the index that is sealed as one section.
pub(crate) struct IndexBlock {
    /// In order of id, with no id twice.
    pub(super) entries: Vec<BlockEntry>,
}

impl Encode for IndexBlock {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.entries);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let entries: Vec<BlockEntry> = input.list(MAX_BLOCK_ENTRIES)?;
        if !entries.is_sorted_by(|a, b| a.id < b.id) {
            return Err(malformed("an unsorted index block"));
        }
        Ok(Self { entries })
    }
}
