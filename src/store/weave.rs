//! Versions of one thing, stored as ranges of a pool that holds each run of bytes once.
//!
//! No version is a delta against another, so the oldest is read as quickly as the newest. The
//! compressor sees only what differs, which is what makes a high level affordable.

use std::ops::Range;

use bytes::Bytes;

use crate::error::Result;
use crate::object::{Decoder, Encoder, MAX_OBJECT, malformed};

/// The pool is indexed by the hash of this many bytes, at every `STRIDE`th offset.
const WINDOW: usize = 32;
const STRIDE: usize = 4;
/// A repeat of fewer bytes is left to the compressor, which encodes it better.
const MIN_MATCH: usize = 48;
const INDEX_BITS: u32 = 18;
/// 2⁶⁴ divided by the golden ratio, which spreads any input over the high bits.
const HASH_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// The bytes that a set of versions is made of.
pub(super) struct WeavePool {
    pub bytes: Vec<u8>,
    /// For each hash, an offset in the pool that had it. It is only a hint: bytes are compared.
    index: Vec<u32>,
    /// The offset of the next window to index.
    indexed: usize,
}

impl WeavePool {
    pub fn new() -> Self {
        Self { bytes: Vec::new(), index: vec![0; 1 << INDEX_BITS], indexed: 0 }
    }

    /// Adds what is new in `version`, and returns the recipe that makes it from the pool.
    pub fn add(&mut self, version: &[u8]) -> Vec<u8> {
        let mut ranges = Vec::new();
        // The bytes before `done` are in `ranges`. Those from there to `at` have matched nothing.
        let mut done = 0;
        let mut at = 0;
        while let Some(window) = version[at..].first_chunk() {
            let candidate = self.index[slot(window)] as usize;
            let ahead = common_prefix(&self.bytes[candidate..], &version[at..]);
            if ahead >= WINDOW {
                // Not every offset is indexed, so the match may have begun earlier.
                let behind = common_suffix(&self.bytes[..candidate], &version[done..at]);
                if behind + ahead >= MIN_MATCH {
                    push_range(&mut ranges, self.append(&version[done..at - behind]));
                    push_range(&mut ranges, candidate - behind..candidate + ahead);
                    at += ahead;
                    done = at;
                    continue;
                }
            }
            at += 1;
        }
        push_range(&mut ranges, self.append(&version[done..]));
        self.index_new_bytes();
        let mut recipe = Encoder::default();
        for range in ranges {
            recipe.uint(range.start as u64).uint(range.len() as u64);
        }
        recipe.0
    }

    fn append(&mut self, bytes: &[u8]) -> Range<usize> {
        self.bytes.extend_from_slice(bytes);
        self.bytes.len() - bytes.len()..self.bytes.len()
    }

    fn index_new_bytes(&mut self) {
        while let Some(window) = self.bytes[self.indexed..].first_chunk() {
            self.index[slot(window)] = self.indexed as u32;
            self.indexed += STRIDE;
        }
    }
}

/// Adds a range unless it is empty, as part of the last if it continues that.
fn push_range(ranges: &mut Vec<Range<usize>>, range: Range<usize>) {
    if let Some(last) = ranges.last_mut()
        && last.end == range.start
    {
        last.end = range.end;
    } else if !range.is_empty() {
        ranges.push(range);
    }
}

/// The version that `recipe` makes from `pool`.
pub(super) fn assemble(recipe: Bytes, pool: &Bytes) -> Result<Bytes> {
    let mut input = Decoder::new(recipe);
    let mut ranges = Vec::new();
    let mut total = 0;
    while !input.is_empty() {
        let start: usize = input.bounded(pool.len() as u64)?;
        let max_len = (pool.len() - start).min(MAX_OBJECT - total);
        let len: usize = input.bounded(max_len as u64)?;
        if len == 0 {
            return Err(malformed("an empty range in a group"));
        }
        ranges.push(start..start + len);
        total += len;
    }
    if let [only] = &ranges[..] {
        return Ok(pool.slice(only.clone()));
    }
    let mut version = Vec::with_capacity(total);
    for range in ranges {
        version.extend_from_slice(&pool[range]);
    }
    Ok(version.into())
}

/// The place in the index for a window with these bytes.
fn slot(window: &[u8; WINDOW]) -> usize {
    let mix = |hash: u64, word: &[u8; 8]| {
        (hash.rotate_left(23) ^ u64::from_le_bytes(*word)).wrapping_mul(HASH_MULTIPLIER)
    };
    let (words, _) = window.as_chunks();
    (words.iter().fold(0, mix) >> (64 - INDEX_BITS)) as usize
}

fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    /// Comparing this many bytes at a time is much faster than comparing each.
    const STEP: usize = 16;
    let (a_blocks, _) = a.as_chunks::<STEP>();
    let (b_blocks, _) = b.as_chunks::<STEP>();
    let same = STEP * a_blocks.iter().zip(b_blocks).take_while(|(a, b)| a == b).count();
    same + a[same..].iter().zip(&b[same..]).take_while(|(a, b)| a == b).count()
}

fn common_suffix(a: &[u8], b: &[u8]) -> usize {
    a.iter().rev().zip(b.iter().rev()).take_while(|(a, b)| a == b).count()
}
