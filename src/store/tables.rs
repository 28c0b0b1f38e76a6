//! Ordered key-value tables for all that is not an object, written in atomic batches.

use rocksdb::{DBRawIterator, ReadOptions, WriteBatch};

use super::database::Database;
use crate::error::Result;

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
    /// The key that a row has in the database.
    pub(super) fn key(self, key: &[u8]) -> Vec<u8> {
        [&[self as u8], key].concat()
    }

    /// The smallest key that sorts after all those that start with `prefix`.
    fn key_after(self, prefix: &[u8]) -> Vec<u8> {
        let mut key = self.key(prefix);
        // No table's byte is 0xff, so at least that is left.
        while key.pop_if(|last| *last == 0xff).is_some() {}
        if let Some(last) = key.last_mut() {
            *last += 1;
        }
        key
    }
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

    pub(super) fn into_inner(self) -> WriteBatch {
        self.0
    }
}

/// A cursor over the keys of one table that share a prefix, as they were when it was made.
pub(crate) struct Scan<'a> {
    table: Table,
    cursor: DBRawIterator<'a>,
    backward: bool,
    /// An error is returned once, and then the scan ends.
    failed: bool,
}

impl<'a> Scan<'a> {
    pub(super) fn new(database: &'a Database, table: Table, prefix: &[u8]) -> Self {
        let mut options = ReadOptions::default();
        options.set_iterate_lower_bound(table.key(prefix));
        options.set_iterate_upper_bound(table.key_after(prefix));
        let mut cursor = database.rocks.raw_iterator_opt(options);
        cursor.seek_to_first();
        Self { table, cursor, backward: false, failed: false }
    }

    /// Reverses the scan, to run from its last key to its first.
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
    /// The key, with the prefix and without the table's byte, and the value.
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        let Some((key, value)) = self.cursor.item() else {
            if self.failed {
                return None;
            }
            let error = self.cursor.status().err()?;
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
