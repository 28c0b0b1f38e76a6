//! A run: one file with the objects of some packs, sorted by id.
//!
//! It is blocks of entries, each with a checksum; then a header with all else; and then the header's
//! length and checksum. Only the header is kept in memory, with 8 bytes for each block.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::sync::Arc;

use twox_hash::XxHash3_64;

use crate::error::{Error, Result};
use crate::object::{Decoder, Encoder, Id, malformed};
use crate::remote::decsync::index_file::IndexInfo;
use crate::remote::local_file::read_range;
use crate::remote::pack::record::PackInfo;

const ENTRY_BYTES: usize = 40;
const BLOCK_ENTRIES: u64 = 50;
const CHECKSUM_BYTES: usize = 8;
const BLOCK_BYTES: u64 = BLOCK_ENTRIES * ENTRY_BYTES as u64 + CHECKSUM_BYTES as u64;
/// A scan reads this many blocks at a time.
const SCAN_BLOCKS: u64 = 128;
/// It seeds the header's checksum, so that a run of another layout counts as damaged.
const VERSION: u64 = 2;

/// One copy of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Entry {
    pub id: Id,
    /// A position in the run's `packs`.
    pub pack: u32,
    /// Of the group in its pack, in bytes.
    pub offset: u64,
    pub len: u32,
    pub member: u16,
    /// How many other objects the group has.
    pub neighbours: u16,
}

impl Entry {
    fn write_to(&self, out: &mut Vec<u8>) {
        out.extend(self.id.0);
        out.extend(self.pack.to_le_bytes());
        out.extend(self.offset.to_le_bytes());
        out.extend(self.len.to_le_bytes());
        out.extend(self.member.to_le_bytes());
        out.extend(self.neighbours.to_le_bytes());
    }

    fn parse(bytes: &[u8; ENTRY_BYTES]) -> Self {
        fn field<const N: usize>(bytes: &[u8], start: usize) -> [u8; N] {
            std::array::from_fn(|at| bytes[start + at])
        }
        Self {
            id: Id(field(bytes, 0)),
            pack: u32::from_le_bytes(field(bytes, 20)),
            offset: u64::from_le_bytes(field(bytes, 24)),
            len: u32::from_le_bytes(field(bytes, 32)),
            member: u16::from_le_bytes(field(bytes, 36)),
            neighbours: u16::from_le_bytes(field(bytes, 38)),
        }
    }
}

/// Threads may share it.
pub(crate) struct Run {
    file: File,
    pub packs: Vec<Arc<PackInfo>>,
    pub indexes: Vec<IndexInfo>,
    /// How many entries it has.
    pub len: u64,
    /// How the first id of each block starts.
    fences: Vec<u64>,
}

impl Run {
    /// Fills `file`, which is empty and can be read too. `entries` are in order.
    pub(super) fn write(
        file: File,
        packs: Vec<Arc<PackInfo>>,
        indexes: Vec<IndexInfo>,
        entries: impl Iterator<Item = Result<Entry>>,
    ) -> Result<Self> {
        let mut out = BufWriter::with_capacity(1 << 18, &file);
        let mut entries = entries.peekable();
        let mut fences = Vec::new();
        let mut len = 0;
        let mut block = Vec::new();
        while let Some(entry) = entries.next().transpose()? {
            if block.is_empty() {
                fences.push(prefix(entry.id));
            }
            entry.write_to(&mut block);
            len += 1;
            if len % BLOCK_ENTRIES == 0 || entries.peek().is_none() {
                block.extend(checksum(fences.len() as u64 - 1, &block));
                out.write_all(&block)?;
                block.clear();
            }
        }
        let mut header = Encoder::default();
        header.uint(len).put(&packs).put(&indexes);
        for fence in &fences {
            header.raw(&fence.to_le_bytes());
        }
        out.write_all(&header.0)?;
        out.write_all(&(header.0.len() as u64).to_le_bytes())?;
        out.write_all(&checksum(VERSION, &header.0))?;
        out.flush()?;
        drop(out);
        Ok(Self { file, packs, indexes, len, fences })
    }

    pub(super) fn open(file: File) -> Result<Self> {
        let flaw = || malformed("the header of a run");
        let end = file.metadata()?.len().checked_sub(16).ok_or_else(flaw)?;
        let mut trailer = Decoder::new(read_range(&file, end..end + 16)?);
        let start = end.checked_sub(u64::from_le_bytes(trailer.array()?)).ok_or_else(flaw)?;
        let header = read_range(&file, start..end)?;
        if checksum(VERSION, &header) != trailer.array()? {
            return Err(flaw());
        }
        let mut input = Decoder::new(header);
        let len = input.uint()?;
        let packs = input.get()?;
        let indexes = input.get()?;
        let fences =
            (0..len.div_ceil(BLOCK_ENTRIES)).map(|_| input.array().map(u64::from_le_bytes));
        Ok(Self { file, packs, indexes, len, fences: fences.collect::<Result<_>>()? })
    }

    /// Gives `found` each entry for the id, with its position in the run.
    pub fn find(&self, id: Id, mut found: impl FnMut(u64, Entry)) -> Result<()> {
        let first = self.fences.partition_point(|fence| *fence < prefix(id)).saturating_sub(1);
        let count = self.fences[first..].iter().take_while(|fence| **fence <= prefix(id)).count();
        if count == 0 {
            return Ok(());
        }
        let bytes = self.read_blocks(first as u64, count as u64)?;
        let (entries, _) = bytes.as_chunks::<ENTRY_BYTES>();
        let start = entries.partition_point(|entry| entry[..20] < id.0[..]);
        let matching = entries[start..].iter().take_while(|entry| entry[..20] == id.0[..]);
        for (position, entry) in (first as u64 * BLOCK_ENTRIES + start as u64..).zip(matching) {
            found(position, Entry::parse(entry));
        }
        Ok(())
    }

    /// All of them, in order.
    pub fn entries(&self) -> impl Iterator<Item = Result<Entry>> {
        let blocks = self.fences.len() as u64;
        (0..blocks).step_by(SCAN_BLOCKS as usize).flat_map(move |first| {
            match self.read_blocks(first, SCAN_BLOCKS.min(blocks - first)) {
                Ok(bytes) => bytes.as_chunks().0.iter().map(Entry::parse).map(Ok).collect(),
                Err(error) => vec![Err(error)],
            }
        })
    }

    /// The entries of these blocks, checked and joined.
    fn read_blocks(&self, first: u64, count: u64) -> Result<Vec<u8>> {
        let end = self.len * ENTRY_BYTES as u64 + (self.fences.len() * CHECKSUM_BYTES) as u64;
        let range = first * BLOCK_BYTES..end.min((first + count) * BLOCK_BYTES);
        let bytes = read_range(&self.file, range)?;
        let mut joined = Vec::with_capacity(bytes.len());
        for (number, block) in (first..).zip(bytes.chunks(BLOCK_BYTES as usize)) {
            match block.split_last_chunk() {
                Some((entries, sum)) if checksum(number, entries) == *sum => joined.extend(entries),
                _ => return Err(Error::failed("a block fails its check")),
            }
        }
        Ok(joined)
    }
}

fn prefix(id: Id) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| id.0[at]))
}

fn checksum(seed: u64, bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    XxHash3_64::oneshot_with_seed(seed, bytes).to_le_bytes()
}
