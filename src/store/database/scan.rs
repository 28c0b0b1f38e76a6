//! Scanning a table: the index's rows and the newer changes, merged in order.

use std::cmp::Ordering;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use rocksdb::ReadOptions;

use super::changes::ChangedRows;
use super::rocks::{Family, RocksCursor};
use super::view::View;
use crate::error::Result;
use crate::store::tables::Table;

/// A cursor over the keys of one table that share a prefix, as they were when it was made.
pub(crate) struct Scan {
    table: Table,
    /// The keys lie from the first up to the second. Both have the table's byte.
    lower: Vec<u8>,
    upper: Vec<u8>,
    stored: Result<RocksCursor>,
    changes: Arc<ChangedRows>,
    /// The next of the changes, with its value unless it is a deletion.
    change: Option<(Bytes, Option<Bytes>)>,
    is_backward: bool,
    /// An error is returned once, and then the scan ends unless it is moved.
    has_failed: bool,
}

impl Scan {
    pub(in crate::store) fn new(view: Result<View>, table: Table, prefix: &[u8]) -> Self {
        let lower = table.key(prefix);
        let upper = table.key_after(prefix);
        let mut options = ReadOptions::default();
        let (family, stored_lower) = Family::of(&lower);
        options.set_iterate_lower_bound(stored_lower);
        let (upper_family, stored_upper) = Family::of(&upper);
        if family == Family::Tables {
            options.set_iterate_upper_bound(upper.clone());
        } else if upper_family == family {
            options.set_iterate_upper_bound(stored_upper);
        }
        // The objects are only ever scanned whole.
        options.fill_cache(family == Family::Tables);
        let changes =
            view.as_ref().map(|view| view.changes.rows_of(table).clone()).unwrap_or_default();
        let stored = view.and_then(|view| view.rocks.cursor(family, options));
        let mut scan = Self {
            table,
            lower,
            upper,
            stored,
            changes,
            change: None,
            is_backward: false,
            has_failed: false,
        };
        scan.move_to(None);
        scan
    }

    /// Reverses the scan, to run from its last key to its first.
    pub fn backward(mut self) -> Self {
        self.is_backward = true;
        self.move_to(None);
        self
    }

    /// Moves to `key`, or to the nearest key past it in the scan's direction.
    pub fn seek(&mut self, key: &[u8]) {
        self.move_to(Some(&self.table.key(key)));
    }

    pub fn starting_at(mut self, key: &[u8]) -> Self {
        self.seek(key);
        self
    }

    fn move_to(&mut self, key: Option<&[u8]>) {
        self.has_failed = false;
        if let Ok(stored) = &mut self.stored {
            stored.seek(key.map(|key| Family::of(key).1), self.is_backward);
        }
        self.find_change(key.map_or(Bound::Unbounded, Bound::Included));
    }

    /// Notes the first change in the scan's direction from `from` on.
    fn find_change(&mut self, from: Bound<&[u8]>) {
        let lower = &self.lower[..];
        let upper = &self.upper[..];
        let is_before = |is_outside: &dyn Fn(&[u8]) -> bool| match from {
            Bound::Included(key) | Bound::Excluded(key) => is_outside(key),
            Bound::Unbounded => true,
        };
        let found = if self.is_backward {
            let from = if is_before(&|key| key >= upper) { Bound::Excluded(upper) } else { from };
            self.changes.range::<[u8], _>((Bound::Unbounded, from)).next_back()
        } else {
            let from = if is_before(&|key| key < lower) { Bound::Included(lower) } else { from };
            self.changes.range::<[u8], _>((from, Bound::Unbounded)).next()
        };
        let found = found.filter(|(key, _)| (lower..upper).contains(&&key[..]));
        self.change = found.map(|(key, row)| (key.clone(), row.value.clone()));
    }

    fn try_next(&mut self) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        let table_bytes = usize::from(self.table != Table::Objects);
        loop {
            let stored = self.stored.as_mut().map_err(|error| error.clone())?;
            let row = stored.row()?.map(|(key, value)| (&key[table_bytes..], value));
            let order = match (row, &self.change) {
                (None, None) => return Ok(None),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (Some((key, _)), Some((changed, _))) if self.is_backward => changed[1..].cmp(key),
                (Some((key, _)), Some((changed, _))) => key.cmp(&changed[1..]),
            };
            if order == Ordering::Less {
                let row = row.map(|(key, value)| (key.to_vec(), value.to_vec()));
                stored.step(self.is_backward);
                return Ok(row);
            }
            if order == Ordering::Equal {
                stored.step(self.is_backward);
            }
            let Some((key, value)) = self.change.take() else { return Ok(None) };
            self.find_change(Bound::Excluded(&key));
            if let Some(value) = value {
                return Ok(Some((key[1..].to_vec(), value.to_vec())));
            }
        }
    }
}

impl Iterator for Scan {
    /// The key, with the prefix and without the table's byte, and the value.
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.has_failed {
            return None;
        }
        let next = self.try_next();
        self.has_failed = next.is_err();
        next.transpose()
    }
}
