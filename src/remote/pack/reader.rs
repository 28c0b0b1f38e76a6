//! Reading parts of a pack. Nothing in it is trusted: every section is checked and bounded.

use std::fmt::Display;
use std::ops::Range;

use bytes::Bytes;

use super::group::Group;
use super::index::{Block, Filter};
use super::table::{Listing, MAX_TABLE, PackName, TRAILER_BYTES, Table, Trailer};
use crate::error::{Error, ErrorKind, Result};
use crate::object::{Encode, Id, Object};
use crate::remote::cipher::{Key, Seal};

/// The first read takes this much, which is the whole table of most packs.
const FIRST_READ: u64 = 2 << 10;

/// The bytes of one pack.
pub(crate) trait Ranges: Send + Sync {
    /// Exactly these bytes.
    fn read(&self, range: Range<u64>) -> Result<Bytes>;

    /// Hears that what `read` gave for this range is damaged. True if it dropped a copy that it
    /// had kept, so that another read may do better.
    fn reject(&self, _: Range<u64>) -> bool {
        false
    }

    /// Hears that this range holds index blocks or pages, without which no file can be found.
    fn favour(&self, _: Range<u64>) {}
}

/// A pack's sealed table and its trailer.
pub(crate) struct Tail(pub Bytes);

impl Tail {
    /// `None` if the file does not end as a pack does, like one that is still being copied.
    pub fn read(file: &dyn Ranges, size: u64) -> Result<Option<Self>> {
        if size < TRAILER_BYTES as u64 {
            return Ok(None);
        }
        let end = file.read(size.saturating_sub(FIRST_READ)..size)?;
        let Some(trailer) = Trailer::ending(&end) else { return Ok(None) };
        let length = trailer.table_bytes as usize + TRAILER_BYTES;
        // A length that cannot be right is left for `Pack::open` to report.
        if length <= end.len() || length as u64 > size || length > MAX_TABLE + TRAILER_BYTES {
            return Ok(Some(Self(end.slice(end.len().saturating_sub(length)..))));
        }
        let start = file.read(size - length as u64..size - end.len() as u64)?;
        Ok(Some(Self([start, end].concat().into())))
    }
}

pub(crate) struct Pack {
    pub name: PackName,
    /// What to call it in a message.
    pub path: String,
    pub size: u64,
    pub listing: Listing,
    file: Box<dyn Ranges>,
    seal: Seal,
    /// Where each group starts, then each index block, then the table.
    starts: Vec<u64>,
    first_ids: Vec<Id>,
    filter: Filter,
}

impl Pack {
    /// `None` if it was sealed with none of these keys.
    pub fn open(
        path: &str,
        file: Box<dyn Ranges>,
        size: u64,
        Tail(tail): &Tail,
        keys: &[Key],
    ) -> Result<Option<Self>> {
        let trailer = Trailer::ending(tail).ok_or_else(|| damaged(path, "it has no trailer"))?;
        let Some(key) = keys.iter().find(|key| key.id() == trailer.key) else { return Ok(None) };
        let (seal, sealed) = (key.seal(&trailer.name.0)?, &tail[..tail.len() - TRAILER_BYTES]);
        let offset = size.saturating_sub(tail.len() as u64);
        let table =
            seal.open(offset, sealed).filter(|_| sealed.len() == trailer.table_bytes as usize);
        let table = table.ok_or_else(|| damaged(path, "its table fails its check"))?;
        let Table { listing, groups, blocks, filter } =
            Table::from_bytes(table).map_err(|error| damaged(path, error))?;
        let mut starts = vec![0];
        for length in groups.iter().chain(blocks.iter().map(|block| &block.1)) {
            starts.push(starts[starts.len() - 1] + u64::from(*length));
        }
        if starts.last() != Some(&offset) {
            return Err(damaged(path, "its sections do not fill it"));
        }
        let (name, path) = (trailer.name, path.to_owned());
        let first_ids = blocks.into_iter().map(|block| block.0).collect();
        Ok(Some(Self { name, path, size, listing, file, seal, starts, first_ids, filter }))
    }

    pub fn block_count(&self) -> usize {
        self.first_ids.len()
    }

    fn group_count(&self) -> usize {
        self.starts.len() - 1 - self.block_count()
    }

    /// The only index block that might list `id`. It costs no read.
    pub fn block_for(&self, id: Id) -> Option<usize> {
        let after = || self.first_ids.partition_point(|first| *first <= id);
        self.filter.may_hold(id).then(after)?.checked_sub(1)
    }

    /// A run of index blocks, in one read.
    pub fn blocks(&self, numbers: Range<usize>) -> Result<Vec<Block>> {
        let sections = numbers.start + self.group_count()..numbers.end + self.group_count();
        let blocks = self.sections(sections.clone())?.into_iter().map(Block::from_bytes);
        self.file.favour(self.starts[sections.start]..self.starts[sections.end]);
        blocks.collect::<Result<_>>().map_err(|error| self.damaged(error))
    }

    /// A run of groups, in one read. They are still compressed.
    pub fn frames(&self, numbers: Range<u32>) -> Result<Vec<Vec<u8>>> {
        if numbers.end as usize > self.group_count() || numbers.is_empty() {
            return Err(self.damaged("its index names a group that it lacks"));
        }
        self.sections(numbers.start as usize..numbers.end as usize)
    }

    /// Says that a group which `frames` has read holds pages.
    pub fn favour(&self, group: u32) {
        if let Some(&[start, end]) = self.starts.get(group as usize..group as usize + 2) {
            self.file.favour(start..end);
        }
    }

    /// The bytes that `frames` would read.
    pub fn span(&self, numbers: Range<u32>) -> u64 {
        let start = |number: u32| self.starts[(number as usize).min(self.group_count())];
        start(numbers.end).saturating_sub(start(numbers.start))
    }

    pub fn decompress(&self, frame: &[u8]) -> Result<Group> {
        Group::decompress(frame).map_err(|error| self.damaged(error))
    }

    /// A member of one of this pack's groups, once it has been hashed.
    pub fn member(&self, group: &Group, member: u32, id: Id) -> Result<Object> {
        let object = group.0.get(member as usize);
        let object = object.filter(|object| object.kind.id_of(&object.payload) == id);
        object.cloned().ok_or_else(|| self.damaged(format!("object {id} does not match its id")))
    }

    fn sections(&self, numbers: Range<usize>) -> Result<Vec<Vec<u8>>> {
        if numbers.is_empty() {
            return Ok(Vec::new());
        }
        let range = self.starts[numbers.start]..self.starts[numbers.end];
        let attempt = || self.unseal(numbers.clone(), range.clone());
        match attempt() {
            Err(error) if error.kind() == ErrorKind::Damage && self.file.reject(range.clone()) => {
                attempt()
            }
            outcome => outcome,
        }
    }

    fn unseal(&self, numbers: Range<usize>, range: Range<u64>) -> Result<Vec<Vec<u8>>> {
        let bytes = self.file.read(range.clone())?;
        let open = |number: usize| {
            let [start, end] =
                [number, number + 1].map(|n| (self.starts[n] - range.start) as usize);
            let section =
                bytes.get(start..end).and_then(|s| self.seal.open(self.starts[number], s));
            section.ok_or_else(|| {
                self.damaged(format!("the section at byte {} fails its check", self.starts[number]))
            })
        };
        numbers.map(open).collect()
    }

    fn damaged(&self, flaw: impl Display) -> Error {
        damaged(&self.path, flaw)
    }
}

fn damaged(path: &str, flaw: impl Display) -> Error {
    Error::damage(format!("{path} is damaged: {flaw}")).with_hint(
        "copy that file again, or remove it and sync from a repository that has its revisions",
    )
}
