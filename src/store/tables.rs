//! Ordered key-value tables for all that is not an object, written in atomic batches.

use rocksdb::{DBRawIterator, ReadOptions, WriteBatch};

use super::Store;
use crate::error::Result;
use crate::object::{Encode, Time};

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
    /// Commit id to revision number.
    Numbers = b'n',
    /// Git commit id to revision number.
    GitIds = b'g',
    /// Commit time and revision number.
    Dates = b'd',
    /// Path and revision number to what happened there.
    Paths = b'p',
    Branches = b'b',
    Tags = b't',
    /// Kind, name and commit id of each value of a branch or tag that a sync has dealt with.
    SeenRefs = b'h',
    /// Branch name to the checkpoint of its pending edits.
    Checkpoints = b'w',
    /// Group number to a summary of the group.
    Groups = b'G',
    /// Time to a description of damage that recovery stepped over.
    Incidents = b'i',
    /// Branch name and a digest of a directory's path to what `snapshot --from` last read there.
    StatCache = b'S',
}

impl Table {
    pub(super) fn key(self, key: &[u8]) -> Vec<u8> {
        [&[self as u8], key].concat()
    }

    /// The smallest key that sorts after all those that start with `prefix`.
    fn key_after(self, prefix: &[u8]) -> Vec<u8> {
        let mut key = self.key(prefix);
        while key.pop_if(|last| *last == 0xff).is_some() {}
        if let Some(last) = key.last_mut() {
            *last += 1;
        }
        key
    }
}

/// What a write has survived by the time that it returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Durability {
    /// The death of the process.
    Kill,
    /// A power cut, as has everything written before it.
    PowerLoss,
}

/// Changes to tables that take effect together or not at all.
#[derive(Default)]
pub(crate) struct Batch(WriteBatch);

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn put(&mut self, table: Table, key: &[u8], value: &[u8]) {
        self.0.put(table.key(key), value);
    }

    pub fn delete(&mut self, table: Table, key: &[u8]) {
        self.0.delete(table.key(key));
    }
}

/// A cursor over the keys of one table that share a prefix, as they were when it was made.
pub(crate) struct Scan<'a> {
    table: Table,
    cursor: DBRawIterator<'a>,
    backward: bool,
    failed: bool,
}

impl Scan<'_> {
    /// Turns the scan around, to run from its last key to its first.
    pub fn backward(mut self) -> Self {
        self.backward = true;
        self.cursor.seek_to_last();
        self
    }

    /// Moves to `key`, or to the nearest key past it in the scan's direction.
    pub fn seek(&mut self, key: &[u8]) {
        let key = self.table.key(key);
        if self.backward { self.cursor.seek_for_prev(key) } else { self.cursor.seek(key) }
    }

    pub fn starting_at(mut self, key: &[u8]) -> Self {
        self.seek(key);
        self
    }
}

impl Iterator for Scan<'_> {
    /// The whole key, and the value.
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        let Some((key, value)) = self.cursor.item() else {
            let error = self.cursor.status().err().filter(|_| !self.failed)?;
            self.failed = true;
            return Some(Err(error.into()));
        };
        let item = (key.get(1..)?.to_vec(), value.to_vec());
        if self.backward {
            self.cursor.prev()
        } else {
            self.cursor.next()
        }
        Some(Ok(item))
    }
}

impl Store {
    pub fn get<T: Encode>(&self, table: Table, key: &[u8]) -> Result<Option<T>> {
        self.get_raw(table, key)?.map(T::from_bytes).transpose()
    }

    pub fn get_raw(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.database().rocks.get(table.key(key))?)
    }

    pub fn scan(&self, table: Table, prefix: &[u8]) -> Scan<'_> {
        let mut options = ReadOptions::default();
        options.set_iterate_lower_bound(table.key(prefix));
        options.set_iterate_upper_bound(table.key_after(prefix));
        let mut cursor = self.database().rocks.raw_iterator_opt(options);
        cursor.seek_to_first();
        Scan { table, cursor, backward: false, failed: false }
    }

    pub fn write(&self, batch: Batch, durability: Durability) -> Result<()> {
        // Half of the reserve is for these, so that a full disk can still be cleaned up.
        self.dir().require_room(Self::RESERVE / 2 + 2 * batch.0.size_in_bytes() as u64)?;
        self.database().write(batch.0, durability)
    }

    /// Makes all that has been written so far survive a power cut.
    pub fn sync(&self) -> Result<()> {
        self.write(Batch::default(), Durability::PowerLoss)
    }

    /// Records damage that cannot be found again later, for `verify` to report.
    pub fn note_incident(&self, description: &str) {
        tracing::error!("{description}");
        let mut batch = Batch::default();
        let key = (Time::now().as_nanos() as u64).to_be_bytes();
        batch.put(Table::Incidents, &key, description.as_bytes());
        if let Err(error) = self.write(batch, Durability::PowerLoss) {
            tracing::error!("cannot record that: {error}");
        }
    }
}
