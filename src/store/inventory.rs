//! A copy in memory of the whole object index, for the jobs that visit every object.

use std::collections::BTreeMap;

use super::index::{GroupNo, Place};
use super::shared::Shared;
use super::tables::Table;
use crate::error::{Error, Result};
use crate::object::{Encode, Id, malformed};
use crate::progress::{Progress, Unit};

/// The object index at one moment, in the order of ids. An object is known by its position, which
/// long lists keep as a `u32` to save memory.
pub(crate) struct Inventory {
    rows: Vec<IndexRow>,
    /// Why some rows are absent, if any could not be read.
    pub flaw: Option<Error>,
}

#[derive(Clone, Copy)]
pub(super) struct IndexRow {
    pub id: Id,
    pub place: Place,
}

impl IndexRow {
    pub fn decode(key: &[u8], value: Vec<u8>) -> Result<Self> {
        let id = key.try_into().map_err(|_| malformed("a key of the object index"))?;
        Ok(Self { id: Id(id), place: Place::from_bytes(value)? })
    }
}

impl Inventory {
    /// Reads the whole index, stepping over any part that is damaged.
    pub(super) fn read(shared: &Shared, progress: &dyn Progress) -> Result<Self> {
        progress.stage("Listing objects", Unit::Items, None);
        // The scan shows the index as it is now, whatever is written later.
        let mut scan = shared.database.scan(Table::Objects, &[]);
        let mut inventory = Self { rows: Vec::new(), flaw: None };
        // The first two bytes of the ids that have been reached.
        let mut prefix = 0u16;
        while let Some(row) = scan.next() {
            match row.and_then(|(key, value)| IndexRow::decode(&key, value)) {
                Ok(row) => {
                    prefix = u16::from_be_bytes([row.id.0[0], row.id.0[1]]);
                    inventory.rows.push(row);
                    progress.advance(1)?;
                }
                // A scan stops at a damaged block. Each later prefix is tried until one is past it.
                Err(error) => {
                    inventory.flaw = Some(error);
                    let Some(next) = prefix.checked_add(1) else { break };
                    prefix = next;
                    scan.seek(&prefix.to_be_bytes());
                }
            }
        }
        Ok(inventory)
    }

    pub fn count(&self) -> usize {
        self.rows.len()
    }

    pub fn position(&self, id: Id) -> Option<usize> {
        // The first eight bytes nearly always decide, and compare as one number.
        let head = |id: &Id| id.0.first_chunk().copied().map(u64::from_be_bytes);
        let order = |row: &IndexRow| head(&row.id).cmp(&head(&id)).then_with(|| row.id.cmp(&id));
        self.rows.binary_search_by(order).ok()
    }

    /// Whether the object is file data, which refers to nothing.
    pub fn is_chunk(&self, position: usize) -> bool {
        self.rows[position].place.is_chunk
    }

    pub(super) fn row(&self, position: u32) -> IndexRow {
        self.rows[position as usize]
    }

    /// The positions of each group's objects.
    pub(super) fn by_group(&self) -> BTreeMap<GroupNo, Vec<u32>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (position, row) in (0..).zip(&self.rows) {
            groups.entry(row.place.group).or_default().push(position);
        }
        groups
    }
}
