//! Writing a pack from front to back, so that it can go down a pipe.

use std::io::Write;
use std::mem::take;

use rayon::prelude::*;

use super::block::{BlockEntry, IndexBlock, MAX_BLOCK_ENTRIES, PackSlot};
use super::filter::BloomFilter;
use super::group::PackGroup;
use super::table::{BlockSummary, MAX_TABLE_BYTES, PackHistory, PackName, PackTable, PackTrailer};
use crate::error::{Error, Result};
use crate::object::{Encode, Id, Object, ObjectKind};
use crate::remote::crypto::key::{Key, KeyId};
use crate::remote::crypto::sealer::Sealer;

/// A group is closed at these sizes, which bound what a lazy reader fetches for one object.
const DATA_GROUP_BYTES: usize = 256 << 10;
const PAGE_GROUP_BYTES: usize = 48 << 10;
/// Each member counts for this much more than its payload, which bounds the members of a group.
const MEMBER_OVERHEAD_BYTES: usize = 32;
/// This many groups are compressed at once, on all cores.
const BATCH_GROUPS: usize = 16;

pub(crate) struct PackBuilder<W> {
    out: W,
    name: PackName,
    key_id: KeyId,
    sealer: Sealer,
    bytes_written: u64,
    /// Chunks and pages go into different groups, so that listing a directory fetches no contents.
    data: UnfinishedGroup,
    pages: UnfinishedGroup,
    /// Closed, and waiting to be compressed.
    batch: Vec<PackGroup>,
    /// The sealed length of each group that has been written.
    group_bytes: Vec<u32>,
    /// In the order in which the groups were closed.
    index: Vec<BlockEntry>,
}

#[derive(Default)]
struct UnfinishedGroup {
    ids: Vec<Id>,
    members: Vec<Object>,
    bytes: usize,
}

impl<W: Write> PackBuilder<W> {
    /// No other pack may ever have this name, or the two would share their key and nonces.
    pub fn new(out: W, name: PackName, key: &Key) -> Result<Self> {
        Ok(Self {
            out,
            name,
            sealer: key.sealer(&name.0)?,
            key_id: key.id(),
            bytes_written: 0,
            data: UnfinishedGroup::default(),
            pages: UnfinishedGroup::default(),
            batch: Vec::new(),
            group_bytes: Vec::new(),
            index: Vec::new(),
        })
    }

    pub fn name(&self) -> PackName {
        self.name
    }

    /// What has gone out so far. Up to a batch of groups is still held back.
    pub fn bytes_written(&self) -> u64 {
        self.bytes_written
    }

    pub fn add(&mut self, id: Id, mut object: Object) -> Result<()> {
        let (group, limit) = match object.kind {
            ObjectKind::Chunk => (&mut self.data, DATA_GROUP_BYTES),
            _ => (&mut self.pages, PAGE_GROUP_BYTES),
        };
        // A small payload would otherwise keep the whole of its stored group in memory.
        object.payload = object.payload.to_vec().into();
        group.bytes += object.payload.len() + MEMBER_OVERHEAD_BYTES;
        group.ids.push(id);
        group.members.push(object);
        if group.bytes >= limit {
            let full = take(group);
            self.close_group(full);
        }
        if self.batch.len() >= BATCH_GROUPS {
            self.write_batch()?;
        }
        Ok(())
    }

    /// Writes the rest, and gives back the output, which has not been flushed.
    pub fn finish(mut self, history: PackHistory) -> Result<W> {
        let data = take(&mut self.data);
        self.close_group(data);
        let pages = take(&mut self.pages);
        self.close_group(pages);
        self.write_batch()?;

        let mut index = take(&mut self.index);
        index.sort_unstable();
        // A commit that was forgotten and then made again is added under both of its numbers.
        index.dedup_by_key(|entry| entry.id);
        let mut blocks = Vec::new();
        for entries in index.chunks(MAX_BLOCK_ENTRIES) {
            let block = IndexBlock { entries: entries.to_vec() };
            let sealed_bytes = self.write_section(block.to_bytes())?;
            blocks.push(BlockSummary { first_id: entries[0].id, sealed_bytes });
        }

        let filter = BloomFilter::of(index.iter().map(|entry| entry.id));
        let table = PackTable { history, group_bytes: take(&mut self.group_bytes), blocks, filter };
        let table_bytes = self.write_section(table.to_bytes())?;
        if table_bytes as usize > MAX_TABLE_BYTES {
            return Err(Error::failed("there are too many objects for one pack"));
        }
        let trailer = PackTrailer { name: self.name, key_id: self.key_id, table_bytes };
        self.out.write_all(&trailer.to_bytes())?;
        Ok(self.out)
    }

    /// Gives the group its number, and queues it to be written.
    fn close_group(&mut self, UnfinishedGroup { ids, members, .. }: UnfinishedGroup) {
        if members.is_empty() {
            return;
        }
        let group = (self.group_bytes.len() + self.batch.len()) as u32;
        for (member, id) in (0..).zip(ids) {
            self.index.push(BlockEntry { id, slot: PackSlot { group, member } });
        }
        self.batch.push(PackGroup { members });
    }

    fn write_batch(&mut self) -> Result<()> {
        let frames: Vec<_> = self.batch.par_drain(..).map(|group| group.compress()).collect();
        for frame in frames {
            let sealed_bytes = self.write_section(frame?)?;
            self.group_bytes.push(sealed_bytes);
        }
        Ok(())
    }

    /// Returns the sealed length.
    fn write_section(&mut self, section: Vec<u8>) -> Result<u32> {
        // A sealed section is never empty, so each has an offset, and with it a nonce, of its own.
        let sealed = self.sealer.seal(self.bytes_written, section)?;
        self.out.write_all(&sealed)?;
        self.bytes_written += sealed.len() as u64;
        sealed.len().try_into().map_err(Error::failed)
    }
}
