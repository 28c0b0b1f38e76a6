//! A Bloom filter of a pack's ids. Only bundles have one, since the first release reads by it.

use bytes::Bytes;

use crate::object::Id;

/// Ids are hashes already, so each of an id's five 32-bit words is a probe.
const PROBES: usize = 5;
/// With five probes, about one absent id in 700 gets through.
const BYTES_PER_ID: usize = 2;
const MIN_BYTES: usize = 16;

pub(super) struct BloomFilter {
    pub bits: Bytes,
}

/// One bit of a filter.
struct FilterBit {
    byte: usize,
    mask: u8,
}

impl BloomFilter {
    pub fn of(ids: impl ExactSizeIterator<Item = Id>) -> Self {
        let length = (ids.len() * BYTES_PER_ID).max(MIN_BYTES);
        let mut bits = vec![0; length];
        for id in ids {
            for bit in bits_of(id, length) {
                bits[bit.byte] |= bit.mask;
            }
        }
        Self { bits: bits.into() }
    }
}

/// The bits that stand for an id in a filter of `length` bytes, which is not 0.
fn bits_of(Id(id): Id, length: usize) -> impl Iterator<Item = FilterBit> {
    (0..PROBES).map(move |probe| {
        let (words, _) = id.as_chunks();
        let word = u32::from_le_bytes(words[probe]) as usize;
        FilterBit { byte: word / 8 % length, mask: 1 << (word % 8) }
    })
}
