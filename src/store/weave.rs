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
/// A shorter repeat is left to the compressor, which encodes it better.
const MIN_MATCH: usize = 48;
const INDEX_BITS: u32 = 18;

/// The bytes that a set of versions is made of.
pub(super) struct Pool {
    pub bytes: Vec<u8>,
    /// For each hash, an offset in the pool that had it.
    index: Vec<u32>,
    indexed: usize,
}

impl Pool {
    pub fn new() -> Self {
        Self { bytes: Vec::new(), index: vec![0; 1 << INDEX_BITS], indexed: 0 }
    }

    /// Adds what is new in `version`, and returns the recipe that makes it from the pool.
    pub fn add(&mut self, version: &[u8]) -> Vec<u8> {
        let mut ranges: Vec<Range<usize>> = Vec::new();
        let mut push = |range: Range<usize>| match ranges.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => ranges.extend((!range.is_empty()).then_some(range)),
        };
        let (mut done, mut at) = (0, 0);
        while let Some(window) = version[at..].first_chunk() {
            let candidate = self.index[slot(window)] as usize;
            let ahead = common_prefix(&self.bytes[candidate..], &version[at..]);
            if ahead >= WINDOW {
                let before =
                    self.bytes[..candidate].iter().rev().zip(version[done..at].iter().rev());
                let behind = before.take_while(|(a, b)| a == b).count();
                if behind + ahead >= MIN_MATCH {
                    push(self.append(&version[done..at - behind]));
                    push(candidate - behind..candidate + ahead);
                    (done, at) = (at + ahead, at + ahead);
                    continue;
                }
            }
            at += 1;
        }
        push(self.append(&version[done..]));
        self.index_new_bytes();
        let mut recipe = Encoder::default();
        ranges
            .iter()
            .for_each(|range| _ = recipe.uint(range.start as u64).uint(range.len() as u64));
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

/// The version that `recipe` makes from `pool`.
pub(super) fn follow(recipe: Bytes, pool: &Bytes) -> Result<Bytes> {
    let (mut input, mut ranges, mut total) = (Decoder::new(recipe), Vec::new(), 0);
    while !input.is_empty() {
        let start: usize = input.bounded(pool.len() as u64)?;
        let len: usize = input.bounded((pool.len() - start).min(MAX_OBJECT - total) as u64)?;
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
    ranges.into_iter().for_each(|range| version.extend_from_slice(&pool[range]));
    Ok(version.into())
}

fn slot(window: &[u8; WINDOW]) -> usize {
    let mix = |hash: u64, word: &[u8; 8]| {
        (hash.rotate_left(23) ^ u64::from_le_bytes(*word)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    };
    (window.as_chunks().0.iter().fold(0, mix) >> (64 - INDEX_BITS)) as usize
}

fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let blocks = a.as_chunks::<16>().0.iter().zip(b.as_chunks::<16>().0);
    let same = 16 * blocks.take_while(|(a, b)| a == b).count();
    same + a[same..].iter().zip(&b[same..]).take_while(|(a, b)| a == b).count()
}
