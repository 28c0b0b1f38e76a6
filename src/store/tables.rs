//! The ordered key-value tables, and batches of changes to them.

use bytes::Bytes;

use crate::error::Result;
use crate::object::{Decoder, Encoder, malformed};

/// A table. Its value is the first byte of each of its keys; `docs/format.md` has the layouts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Table {
    /// Single values by name.
    State = b's',
    /// Revision number to revision.
    Revisions = b'r',
    /// Forgotten revision number to what it was.
    Forgotten = b'f',
    /// Forgotten revision number to the number of the revision that a purge put in its place.
    Replaced = b'R',
    Branches = b'b',
    Tags = b't',
    /// Kind, name and commit id of each value of a branch or tag that a sync has dealt with.
    SeenRefs = b'h',
    /// Branch name to the checkpoint of its pending edits.
    Checkpoints = b'w',
    /// Time to a description of damage that recovery stepped over.
    Incidents = b'i',

    /// Commit id to revision number.
    Numbers = b'n',
    /// Git commit id to revision number.
    GitIds = b'g',
    /// Commit time and revision number.
    Dates = b'd',
    /// Path and revision number to what happened there.
    Paths = b'p',

    /// Object id to its place in a group.
    Objects = b'o',
    /// Group number to a summary of the group.
    Groups = b'G',
    /// Blob file to its length.
    Files = b'F',
    /// Branch name and a digest of a directory's path to what `snapshot --from` last read there.
    StatCache = b'S',
    /// A layer's family, a directory's id and a name to the inode number and times of that file.
    Inodes = b'I',
    /// One row, which is in the index alone: how much of the journal that has absorbed.
    Position = b'J',
}

impl Table {
    /// The tables that nothing else could tell again. The journal holds them whole.
    pub(super) const PRIMARY: [Self; 9] = [
        Self::State,
        Self::Revisions,
        Self::Forgotten,
        Self::Replaced,
        Self::Branches,
        Self::Tags,
        Self::SeenRefs,
        Self::Checkpoints,
        Self::Incidents,
    ];
    /// The tables that are derived from the commits.
    pub(super) const OF_COMMITS: [Self; 4] =
        [Self::Numbers, Self::GitIds, Self::Dates, Self::Paths];
    /// The others that hold rows.
    pub(super) const OF_FILES: [Self; 5] =
        [Self::Objects, Self::Groups, Self::Files, Self::StatCache, Self::Inodes];

    pub(super) fn all() -> impl Iterator<Item = Self> {
        Self::PRIMARY.into_iter().chain(Self::OF_COMMITS).chain(Self::OF_FILES)
    }

    /// The key with the table's byte in front.
    pub(super) fn key(self, key: &[u8]) -> Vec<u8> {
        [&[self as u8], key].concat()
    }

    /// The smallest key that sorts after all those that start with `prefix`.
    pub(super) fn key_after(self, prefix: &[u8]) -> Vec<u8> {
        let mut key = self.key(prefix);
        // No table's byte is 0xff, so at least that is left.
        while key.pop_if(|last| *last == 0xff).is_some() {}
        if let Some(last) = key.last_mut() {
            *last += 1;
        }
        key
    }
}

/// Changes to tables that take effect together or not at all, as the journal has them.
#[derive(Default)]
pub(crate) struct Batch(Encoder);

/// One change of a batch.
pub(super) struct RowChange {
    /// With the table's byte.
    pub key: Bytes,
    /// `None` deletes the row.
    pub value: Option<Bytes>,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.0.0.is_empty()
    }

    /// In bytes.
    pub(super) fn len(&self) -> usize {
        self.0.0.len()
    }

    pub fn put(&mut self, table: Table, key: &[u8], value: &[u8]) {
        self.add_key(table, key).byte(1).bytes(value);
    }

    pub fn delete(&mut self, table: Table, key: &[u8]) {
        self.add_key(table, key).byte(0);
    }

    /// Adds a change whose key has its table's byte.
    pub(super) fn add(&mut self, key: &[u8], value: Option<&[u8]>) {
        match value {
            Some(value) => self.0.bytes(key).byte(1).bytes(value),
            None => self.0.bytes(key).byte(0),
        };
    }

    fn add_key(&mut self, table: Table, key: &[u8]) -> &mut Encoder {
        self.0.uint(key.len() as u64 + 1).byte(table as u8).raw(key)
    }

    pub(super) fn into_bytes(self) -> Bytes {
        self.0.0.into()
    }

    /// The changes in what `into_bytes` returned. They share its memory.
    pub(super) fn decode(bytes: Bytes) -> Result<Vec<RowChange>> {
        let mut input = Decoder::new(bytes);
        let mut changes = Vec::new();
        while !input.is_empty() {
            let change = RowChange { key: input.bytes()?, value: input.get()? };
            if change.key.is_empty() {
                return Err(malformed("a row of no table"));
            }
            changes.push(change);
        }
        Ok(changes)
    }
}

/// What a write has survived by the time that it returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Durability {
    /// The death of the process.
    Kill,
    /// A power cut, as has every change of the tables before it.
    PowerLoss,
}
