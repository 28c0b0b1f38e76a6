//! Writing a pack from front to back, so that it can go down a pipe.

use std::io::Write;
use std::mem::take;
use std::num::NonZero;

use super::block::{BlockEntry, IndexBlock, MAX_BLOCK_ENTRIES, PackSlot};
use super::filter::BloomFilter;
use super::group::PackGroup;
use super::record::{GroupRecord, PackInfo, PackRecord};
use super::table::{
    BlockSummary, MAX_TABLE_BYTES, PackClass, PackHistory, PackName, PackTable, PackTrailer,
};
use crate::error::{Error, Result};
use crate::object::{Encode, Id, Object, ObjectKind};
use crate::remote::crypto::key::{Key, KeyId};
use crate::remote::crypto::sealer::Sealer;
use crate::remote::device::DeviceName;
use crate::remote::parallel::map_ahead;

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
    class: PackClass,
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
    pub fn new(out: W, name: PackName, class: PackClass, key: &Key) -> Result<Self> {
        Ok(Self {
            out,
            name,
            class,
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

    /// Roughly: the groups that are still open are not counted.
    pub fn object_count(&self) -> usize {
        self.index.len()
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
    pub fn finish(mut self, history: PackHistory, device: &DeviceName) -> Result<(W, PackRecord)> {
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

        let filter = match self.class {
            PackClass::Mixed => BloomFilter::of(index.iter().map(|entry| entry.id)),
            PackClass::Data | PackClass::Metadata => BloomFilter { bits: Default::default() },
        };
        let groups = group_records(&self.group_bytes, index);
        let table = PackTable { history, group_bytes: take(&mut self.group_bytes), blocks, filter };
        let table_bytes = self.write_section(table.to_bytes())?;
        if table_bytes as usize > MAX_TABLE_BYTES {
            return Err(Error::failed("there are too many objects for one pack"));
        }
        let Self { name, key_id, class, .. } = self;
        let trailer = PackTrailer { name, key_id, table_bytes, class }.to_bytes();
        self.out.write_all(&trailer)?;
        let info = PackInfo {
            name,
            device: device.clone(),
            size: self.bytes_written + trailer.len() as u64,
            key_id,
            class,
            is_salvaged: false,
            history: table.history,
        };
        Ok((self.out, PackRecord { info, groups }))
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
        let batch = take(&mut self.batch);
        // If the cores cannot be counted, one thread will do.
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let compress = |some: &[PackGroup]| some.iter().map(PackGroup::compress).collect();
        map_ahead(batch.chunks(BATCH_GROUPS.div_ceil(cores)), cores, compress, |frames: Vec<_>| {
            for frame in frames {
                let sealed_bytes = self.write_section(frame)?;
                self.group_bytes.push(sealed_bytes);
            }
            Ok(())
        })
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

fn group_records(group_bytes: &[u32], mut index: Vec<BlockEntry>) -> Vec<GroupRecord> {
    index.sort_unstable_by_key(|entry| entry.slot);
    let mut offsets = vec![0];
    for len in group_bytes {
        offsets.push(offsets[offsets.len() - 1] + u64::from(*len));
    }
    let record = |entries: &[BlockEntry]| {
        let group = entries[0].slot.group as usize;
        // A group is closed long before it has 65,536 members.
        let members = entries.iter().map(|entry| (entry.id, entry.slot.member as u16)).collect();
        GroupRecord { offset: offsets[group], len: group_bytes[group], members }
    };
    index.chunk_by(|a, b| a.slot.group == b.slot.group).map(record).collect()
}
