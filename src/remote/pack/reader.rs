//! Reading what a pack says of itself. Nothing in it is trusted: every section is checked and bounded.

use std::fmt::Display;
use std::ops::Range;

use bytes::Bytes;

use super::block::IndexBlock;
use super::group::PackGroup;
use super::record::{GroupRecord, PackInfo, PackRecord};
use super::table::{MAX_TABLE_BYTES, PackTable, PackTrailer, TRAILER_BYTES};
use crate::error::{Error, Result};
use crate::object::Encode;
use crate::remote::crypto::key::Key;
use crate::remote::crypto::sealer::Sealer;
use crate::remote::device::DeviceName;

/// The first read takes this much of the end, which is the table and the index of most packs.
const FIRST_READ_BYTES: u64 = 24 << 10;

/// Where the bytes of packs come from, which may be through a cache.
pub(crate) trait PackFiles: Send + Sync {
    /// Exactly these bytes.
    fn read(&self, path: &str, range: Range<u64>) -> Result<Bytes>;

    /// Drops any cached copy of a range that proved damaged. True if another read may do better.
    fn invalidate(&self, _path: &str, _range: Range<u64>) -> bool {
        false
    }

    /// Asks a cache to keep a range longer than others. It holds pages, without which no file can
    /// be found.
    fn prioritise(&self, _path: &str, _range: Range<u64>) {}
}

/// One pack that is in memory, whatever it is called.
impl PackFiles for Bytes {
    fn read(&self, path: &str, range: Range<u64>) -> Result<Bytes> {
        let bytes = self.get(range.start as usize..range.end as usize);
        bytes.map(|bytes| self.slice_ref(bytes)).ok_or_else(|| damaged(path, "it is cut short"))
    }
}

/// One file that should hold a pack.
#[derive(Clone, Copy)]
pub(crate) struct PackFile<'a> {
    pub files: &'a dyn PackFiles,
    /// Its path in the remote, or else what to call it in a message.
    pub path: &'a str,
    /// In bytes.
    pub size: u64,
    pub device: &'a DeviceName,
}

impl PackFile<'_> {
    /// Reads its table and its index. `None` if it was sealed with none of these keys.
    pub fn read_record(&self, keys: &[Key]) -> Result<Option<PackRecord>> {
        let end =
            self.files.read(self.path, self.size.saturating_sub(FIRST_READ_BYTES)..self.size)?;
        let trailer = PackTrailer::at_end_of(&end)
            .ok_or_else(|| damaged(self.path, "its end is cut off or altered"))?;
        let table_bytes = trailer.table_bytes as usize;
        let table_offset = self.size.checked_sub((table_bytes + TRAILER_BYTES) as u64);
        let Some(table_offset) = table_offset.filter(|_| table_bytes <= MAX_TABLE_BYTES) else {
            return Err(damaged(self.path, "its table has a length that cannot be"));
        };
        let end = self.extend_back(end, table_offset)?;
        let sealed = &end[end.len() - TRAILER_BYTES - table_bytes..][..table_bytes];

        // Every key is tried, since it may be the id of the key that is damaged.
        let mut opened = None;
        for key in keys {
            let sealer = key.sealer(&trailer.name.0)?;
            opened = opened.or(sealer.open(table_offset, sealed).map(|table| (key, sealer, table)));
        }
        let has_key = keys.iter().any(|key| key.id() == trailer.key_id);
        let (sealer, table) = match opened {
            Some((key, sealer, table)) if key.id() == trailer.key_id => (sealer, table),
            None if !has_key && keys != [Key::Plain] => return Ok(None),
            _ => return Err(damaged(self.path, "its table fails its check")),
        };
        let table = PackTable::from_bytes(table).map_err(|error| damaged(self.path, error))?;
        let groups = self.read_index(&table, table_offset, &sealer, end)?;
        let info = PackInfo {
            name: trailer.name,
            device: self.device.clone(),
            size: self.size,
            key_id: trailer.key_id,
            class: trailer.class,
            is_salvaged: false,
            history: table.history,
        };
        Ok(Some(PackRecord { info, groups }))
    }

    /// Makes `end`, the last bytes of the file, reach back at least to `offset`.
    fn extend_back(&self, end: Bytes, offset: u64) -> Result<Bytes> {
        let start = self.size - end.len() as u64;
        if offset >= start {
            return Ok(end);
        }
        Ok([self.files.read(self.path, offset..start)?, end].concat().into())
    }

    fn read_index(
        &self,
        table: &PackTable,
        table_offset: u64,
        sealer: &Sealer,
        end: Bytes,
    ) -> Result<Vec<GroupRecord>> {
        let mut groups = Vec::new();
        let mut offset = 0;
        for len in table.group_bytes.iter().copied() {
            groups.push(GroupRecord { offset, len, members: Vec::new() });
            offset += u64::from(len);
        }
        let block_bytes: u64 = table.blocks.iter().map(|it| u64::from(it.sealed_bytes)).sum();
        if offset + block_bytes != table_offset {
            return Err(damaged(self.path, "its sections do not fill it"));
        }
        let end = self.extend_back(end, offset)?;
        let mut rest = &end[end.len() - (self.size - offset) as usize..];
        for summary in &table.blocks {
            let (sealed, after) = rest.split_at(summary.sealed_bytes as usize);
            let block = IndexBlock::from_bytes(unseal(self.path, sealer, offset, sealed)?);
            for entry in block.map_err(|error| damaged(self.path, error))?.entries {
                match (groups.get_mut(entry.slot.group as usize), entry.slot.member.try_into()) {
                    (Some(group), Ok(index)) => group.members.push((entry.id, index)),
                    _ => return Err(damaged(self.path, "its index names an object that it lacks")),
                }
            }
            offset += sealed.len() as u64;
            rest = after;
        }
        for group in &mut groups {
            group.members.sort_unstable_by_key(|(_, index)| *index);
            group.members.dedup_by_key(|(_, index)| *index);
        }
        groups.retain(|group| !group.members.is_empty());
        Ok(groups)
    }
}

/// The group that was sealed at `offset` of the file `path`.
pub(crate) fn open_group(
    path: &str,
    sealer: &Sealer,
    offset: u64,
    sealed: &[u8],
) -> Result<PackGroup> {
    let frame = unseal(path, sealer, offset, sealed)?;
    PackGroup::decompress(&frame).map_err(|error| damaged(path, error))
}

fn unseal(path: &str, sealer: &Sealer, offset: u64, sealed: &[u8]) -> Result<Vec<u8>> {
    let flaw = || damaged(path, format!("the section at byte {offset} fails its check"));
    sealer.open(offset, sealed).ok_or_else(flaw)
}

pub(crate) fn damaged(path: &str, flaw: impl Display) -> Error {
    Error::damage(format!("{path} is damaged: {flaw}")).with_hint(
        "`revfs verify --remote REMOTE --repair` mends it from a replica; --partial takes the rest",
    )
}
