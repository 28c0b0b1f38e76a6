//! Keeping the lanes busy with objects of different lengths.
//!
//! The lanes hash only whole blocks from the middle of a message. Its first block, its padding and
//! whatever is left when too few lanes are in use go through the `sha1` crate.

use std::array::from_fn;

use sha1::block_api::compress;

use super::simd::{LANES, Sha1Block, Simd};
use crate::object::id::Id;
use crate::object::source::Object;

/// With fewer messages than this, hashing them one by one is faster.
const MIN_LANES: usize = 4;

const BLOCK_BYTES: usize = size_of::<Sha1Block>();

/// SHA-1's state before the first block (FIPS 180-4, section 5.3.1).
const INITIAL: [u32; 5] = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476, 0xc3d2_e1f0];

/// The id of each object.
pub(in crate::object) fn ids_in_lanes(simd: impl Simd, objects: &[Object]) -> Vec<Id> {
    let mut hashes: Vec<Option<Hashing>> = objects.iter().map(Hashing::start).collect();
    advance(simd, hashes.iter_mut().flatten().collect());
    let finish = |(hash, object): (Option<Hashing>, &Object)| match hash {
        Some(hash) => hash.finish(),
        None => object.kind.id_of(&object.payload),
    };
    hashes.into_iter().zip(objects).map(finish).collect()
}

/// Hashes as many of the blocks as it pays to hash together.
pub(super) fn advance(simd: impl Simd, mut waiting: Vec<&mut Hashing>) {
    // The longest are taken first, from the end, so that the lanes run dry together.
    waiting.sort_unstable_by_key(|hash| hash.blocks.len());
    let mut running = Vec::with_capacity(LANES);
    loop {
        let free_lanes = LANES - running.len();
        running.extend(waiting.drain(waiting.len().saturating_sub(free_lanes)..));
        if running.len() < MIN_LANES {
            return;
        }
        // All go on until the shortest ends.
        let count = running.iter().map(|hash| hash.blocks.len()).min().unwrap_or(0);
        // A lane with no message of its own repeats another's, and its result is not used.
        let lanes: [&Hashing; LANES] = from_fn(|lane| &*running[lane % running.len()]);
        let before = from_fn(|word| lanes.map(|hash| hash.state[word]));
        let after = simd.compress(before, lanes.map(|hash| &hash.blocks[..count]));
        for (lane, hash) in running.iter_mut().enumerate() {
            hash.state = after.map(|words| words[lane]);
            hash.blocks = &hash.blocks[count..];
        }
        running.retain(|hash| !hash.blocks.is_empty());
    }
}

/// A hash that is under way.
pub(super) struct Hashing<'a> {
    state: [u32; 5],
    /// The whole blocks that are left. The bytes of `tail` follow them.
    pub blocks: &'a [Sha1Block],
    tail: &'a [u8],
    /// The length of the whole message, with the object's prefix.
    total_bytes: u64,
}

impl<'a> Hashing<'a> {
    /// Hashes the block that has the object's prefix. `None` if the object does not fill it.
    pub fn start(object: &'a Object) -> Option<Self> {
        let prefix = object.kind.prefix();
        let (head, rest) = object.payload.split_at_checked(BLOCK_BYTES - prefix.len())?;
        let mut first = [0; BLOCK_BYTES];
        first[..prefix.len()].copy_from_slice(&prefix);
        first[prefix.len()..].copy_from_slice(head);
        let mut state = INITIAL;
        compress(&mut state, &[first]);
        let (blocks, tail) = rest.as_chunks();
        Some(Self { state, blocks, tail, total_bytes: (BLOCK_BYTES + rest.len()) as u64 })
    }

    /// Hashes what is left and the padding: a set bit, zeros, and the length in bits.
    fn finish(mut self) -> Id {
        let total_bits = (8 * self.total_bytes).to_be_bytes();
        let end = (self.tail.len() + 1 + total_bits.len()).next_multiple_of(BLOCK_BYTES);
        let mut padded = [0; 2 * BLOCK_BYTES];
        padded[..self.tail.len()].copy_from_slice(self.tail);
        padded[self.tail.len()] = 0x80;
        padded[end - total_bits.len()..end].copy_from_slice(&total_bits);
        let (last_blocks, _) = padded[..end].as_chunks();
        compress(&mut self.state, self.blocks);
        compress(&mut self.state, last_blocks);
        Id(from_fn(|at| self.state[at / 4].to_be_bytes()[at % 4]))
    }
}
