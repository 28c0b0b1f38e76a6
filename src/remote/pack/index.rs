//! A pack's index: sorted blocks that say where each object is, and a filter that spares reading them.

use bytes::Bytes;

use crate::error::Result;
use crate::object::{Decoder, Encode, Encoder, Id, malformed};

pub(super) const BLOCK_ENTRIES: usize = 128;
/// The most that a sealed block can take.
pub(super) const MAX_BLOCK: usize = 4 << 10;
/// With five probes, about one absent id in 700 gets through.
const FILTER_BYTES_PER_ID: usize = 2;

/// Where an object is in its pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot {
    pub group: u32,
    pub member: u32,
}

impl Encode for Slot {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.group).put(&self.member);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { group: input.get()?, member: input.get()? })
    }
}

/// A run of the index, in order of id.
pub(crate) struct Block(pub(super) Vec<(Id, Slot)>);

impl Block {
    pub const WEIGHT: usize = BLOCK_ENTRIES * size_of::<(Id, Slot)>();

    pub fn find(&self, id: Id) -> Option<Slot> {
        self.0.binary_search_by_key(&id, |entry| entry.0).ok().map(|index| self.0[index].1)
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.0.iter().map(|entry| entry.0)
    }
}

impl Encode for Block {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.0);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let entries: Vec<(Id, Slot)> = input.list(BLOCK_ENTRIES)?;
        if entries.is_sorted_by(|a, b| a.0 < b.0) {
            Ok(Self(entries))
        } else {
            Err(malformed("an unsorted index block"))
        }
    }
}

/// A Bloom filter. Ids are hashes already, so each of an id's five words is a probe.
pub(super) struct Filter(pub Bytes);

impl Filter {
    pub fn of(ids: impl ExactSizeIterator<Item = Id>) -> Self {
        let length = (ids.len() * FILTER_BYTES_PER_ID).max(16);
        let mut bits = vec![0; length];
        for (byte, mask) in ids.flat_map(|id| probes(id, length)) {
            bits[byte] |= mask;
        }
        Self(bits.into())
    }

    pub fn may_hold(&self, id: Id) -> bool {
        !self.0.is_empty() && probes(id, self.0.len()).all(|(byte, mask)| self.0[byte] & mask != 0)
    }
}

fn probes(Id(id): Id, length: usize) -> impl Iterator<Item = (usize, u8)> {
    (0..5).map(move |index| {
        let word = u32::from_le_bytes(id.as_chunks().0[index]) as usize;
        (word / 8 % length, 1 << (word % 8))
    })
}
