//! Reading parts of a pack. Nothing in it is trusted: every section is checked and bounded.

use std::fmt::Display;
use std::ops::Range;

use bytes::Bytes;

use super::block::IndexBlock;
use super::filter::BloomFilter;
use super::group::PackGroup;
use super::table::{MAX_TABLE_BYTES, PackHistory, PackName, PackTable, PackTrailer, TRAILER_BYTES};
use crate::error::{Error, ErrorKind, Result};
use crate::object::{Encode, Id, Object};
use crate::remote::crypto::key::Key;
use crate::remote::crypto::sealer::Sealer;

/// The first read takes this much of the end, which is the whole table of most packs.
const FIRST_READ_BYTES: u64 = 2 << 10;

/// The bytes of one pack, which may come through a cache.
pub(crate) trait PackBytes: Send + Sync {
    /// Exactly these bytes.
    fn read(&self, range: Range<u64>) -> Result<Bytes>;

    /// Drops any cached copy of a range that proved damaged. True if another read may do better.
    fn invalidate(&self, _range: Range<u64>) -> bool {
        false
    }

    /// Asks a cache to keep a range longer than others. It holds index blocks or pages, without
    /// which no file can be found.
    fn prioritise(&self, _range: Range<u64>) {}
}

/// A pack's sealed table and its trailer, which is all that it takes to open the pack.
pub(crate) struct PackTail(pub Bytes);

impl PackTail {
    /// `None` if the file does not end as a pack does, like one that is still being copied.
    pub fn read(file: &dyn PackBytes, size: u64) -> Result<Option<Self>> {
        if size < TRAILER_BYTES as u64 {
            return Ok(None);
        }
        let end = file.read(size.saturating_sub(FIRST_READ_BYTES)..size)?;
        let Some(trailer) = PackTrailer::at_end_of(&end) else { return Ok(None) };
        let length = trailer.table_bytes as usize + TRAILER_BYTES;
        if length <= end.len() {
            return Ok(Some(Self(end.slice(end.len() - length..))));
        }
        if length as u64 > size || length > MAX_TABLE_BYTES + TRAILER_BYTES {
            // A length that cannot be right is left for `Pack::open` to report.
            return Ok(Some(Self(end)));
        }
        let start = file.read(size - length as u64..size - end.len() as u64)?;
        Ok(Some(Self([start, end].concat().into())))
    }
}

/// A pack whose table has been read and checked. Its other sections are read when asked for.
pub(crate) struct Pack {
    pub name: PackName,
    /// Its path in the remote, or else what to call it in a message.
    pub path: String,
    /// In bytes.
    pub size: u64,
    pub history: PackHistory,
    file: Box<dyn PackBytes>,
    sealer: Sealer,
    /// Where each section starts: the groups, then the index blocks, then the table.
    offsets: Vec<u64>,
    /// That of each index block.
    first_ids: Vec<Id>,
    filter: BloomFilter,
}

impl Pack {
    /// `None` if it was sealed with none of these keys. Nothing is read from `file` yet.
    pub fn open(
        path: &str,
        file: Box<dyn PackBytes>,
        size: u64,
        PackTail(tail): &PackTail,
        keys: &[Key],
    ) -> Result<Option<Self>> {
        let trailer =
            PackTrailer::at_end_of(tail).ok_or_else(|| damaged(path, "it has no trailer"))?;
        let Some(key) = keys.iter().find(|key| key.id() == trailer.key_id) else { return Ok(None) };
        let sealer = key.sealer(&trailer.name.0)?;

        let sealed_table = &tail[..tail.len() - TRAILER_BYTES];
        let table_offset = size.saturating_sub(tail.len() as u64);
        let table = match sealer.open(table_offset, sealed_table) {
            Some(table) if sealed_table.len() == trailer.table_bytes as usize => table,
            _ => return Err(damaged(path, "its table fails its check")),
        };
        let table = PackTable::from_bytes(table).map_err(|error| damaged(path, error))?;
        let offsets = section_offsets(&table);
        if offsets.last() != Some(&table_offset) {
            return Err(damaged(path, "its sections do not fill it"));
        }
        Ok(Some(Self {
            name: trailer.name,
            path: path.to_owned(),
            size,
            history: table.history,
            file,
            sealer,
            offsets,
            first_ids: table.blocks.iter().map(|block| block.first_id).collect(),
            filter: table.filter,
        }))
    }

    pub fn block_count(&self) -> usize {
        self.first_ids.len()
    }

    fn group_count(&self) -> usize {
        self.offsets.len() - 1 - self.block_count()
    }

    /// The only index block that might list `id`. It costs no read.
    pub fn block_for(&self, id: Id) -> Option<usize> {
        if !self.filter.may_hold(id) {
            return None;
        }
        self.first_ids.partition_point(|first| *first <= id).checked_sub(1)
    }

    /// Adjacent index blocks, in one read. The numbers must be below `block_count`.
    pub fn read_blocks(&self, numbers: Range<usize>) -> Result<Vec<IndexBlock>> {
        let sections = numbers.start + self.group_count()..numbers.end + self.group_count();
        let encoded = self.read_sections(sections.clone())?;
        self.file.prioritise(self.byte_range(&sections));
        let blocks: Result<_> = encoded.into_iter().map(IndexBlock::from_bytes).collect();
        blocks.map_err(|error| self.damaged(error))
    }

    /// Adjacent groups, in one read. They are still compressed.
    pub fn read_frames(&self, groups: Range<u32>) -> Result<Vec<Vec<u8>>> {
        // The numbers come from an index block, and so cannot be trusted.
        if groups.end as usize > self.group_count() || groups.is_empty() {
            return Err(self.damaged("its index names a group that it lacks"));
        }
        self.read_sections(groups.start as usize..groups.end as usize)
    }

    /// The bytes that `read_frames` would read.
    pub fn frame_bytes(&self, groups: Range<u32>) -> u64 {
        let offset = |group: u32| self.offsets[(group as usize).min(self.group_count())];
        offset(groups.end).saturating_sub(offset(groups.start))
    }

    /// Asks a cache to keep a group that `read_frames` has read by itself, since it holds pages.
    pub fn prioritise_group(&self, group: u32) {
        if let Some(&[start, end]) = self.offsets.get(group as usize..group as usize + 2) {
            self.file.prioritise(start..end);
        }
    }

    pub fn decompress(&self, frame: &[u8]) -> Result<PackGroup> {
        PackGroup::decompress(frame).map_err(|error| self.damaged(error))
    }

    /// A member of one of this pack's groups, if it hashes to `id`.
    pub fn checked_member(&self, group: &PackGroup, member: u32, id: Id) -> Result<Object> {
        match group.members.get(member as usize) {
            Some(object) if object.kind.id_of(&object.payload) == id => Ok(object.clone()),
            _ => Err(self.damaged(format!("object {id} does not match its id"))),
        }
    }

    fn byte_range(&self, sections: &Range<usize>) -> Range<u64> {
        self.offsets[sections.start]..self.offsets[sections.end]
    }

    fn read_sections(&self, sections: Range<usize>) -> Result<Vec<Vec<u8>>> {
        if sections.is_empty() {
            return Ok(Vec::new());
        }
        let outcome = self.read_and_unseal(sections.clone());
        let is_damaged = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Damage);
        // It may be only the cache's copy that is damaged.
        if is_damaged && self.file.invalidate(self.byte_range(&sections)) {
            return self.read_and_unseal(sections);
        }
        outcome
    }

    fn read_and_unseal(&self, sections: Range<usize>) -> Result<Vec<Vec<u8>>> {
        let range = self.byte_range(&sections);
        let bytes = self.file.read(range.clone())?;
        let unseal = |section: usize| {
            let offset = self.offsets[section];
            let start = (offset - range.start) as usize;
            let end = (self.offsets[section + 1] - range.start) as usize;
            let opened = bytes.get(start..end).and_then(|sealed| self.sealer.open(offset, sealed));
            opened.ok_or_else(|| {
                self.damaged(format!("the section at byte {offset} fails its check"))
            })
        };
        sections.map(unseal).collect()
    }

    fn damaged(&self, flaw: impl Display) -> Error {
        damaged(&self.path, flaw)
    }
}

/// Where each group and index block starts, and where the last one ends.
fn section_offsets(table: &PackTable) -> Vec<u64> {
    let block_bytes = table.blocks.iter().map(|block| block.sealed_bytes);
    let mut offset = 0;
    let mut offsets = vec![offset];
    for length in table.group_bytes.iter().copied().chain(block_bytes) {
        offset += u64::from(length);
        offsets.push(offset);
    }
    offsets
}

fn damaged(path: &str, flaw: impl Display) -> Error {
    Error::damage(format!("{path} is damaged: {flaw}")).with_hint(
        "copy that file again, or remove it and sync from a repository that has its revisions",
    )
}
