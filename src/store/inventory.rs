//! Lists of all that is stored: the rows of the object index, and a summary of each group.

use std::collections::BTreeMap;

use rocksdb::ReadOptions;

use super::database::Family;
use super::group::{GroupNo, Place, Summary};
use super::{Store, Table};
use crate::error::{Error, Result};
use crate::object::{Encode, Id, malformed};
use crate::progress::{Progress, Unit};

/// The object index at one moment, in the order of ids. An object is known by its position.
pub(crate) struct Inventory {
    pub(super) rows: Vec<(Id, Place)>,
    /// Why some rows are absent, if any could not be read.
    pub flaw: Option<Error>,
}

impl Inventory {
    pub fn count(&self) -> usize {
        self.rows.len()
    }

    pub fn position(&self, id: Id) -> Option<usize> {
        let head = |id: &Id| id.0.first_chunk().copied().map(u64::from_be_bytes);
        let order = |(row, _): &(Id, Place)| head(row).cmp(&head(&id)).then_with(|| row.cmp(&id));
        self.rows.binary_search_by(order).ok()
    }

    /// Whether the object is file data, which refers to nothing.
    pub fn is_chunk(&self, position: usize) -> bool {
        self.rows[position].1.is_chunk
    }

    /// The positions of each group's objects.
    pub(super) fn by_group(&self) -> BTreeMap<GroupNo, Vec<u32>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (position, (_, place)) in (0..).zip(&self.rows) {
            groups.entry(place.group).or_default().push(position);
        }
        groups
    }
}

impl Store {
    /// Reads the whole index, stepping over any part that is damaged.
    pub(super) fn inventory(&self, progress: &dyn Progress) -> Result<Inventory> {
        progress.stage("Listing objects", Unit::Items, None);
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        let index = self.database().family(Family::Objects)?;
        let mut cursor = self.database().rocks.raw_iterator_cf_opt(index, options);
        let mut inventory = Inventory { rows: Vec::new(), flaw: None };
        // The first two bytes of the ids at which to start, or to start again after damage.
        let mut next = Some(0u16);
        while let Some(mut prefix) = next {
            cursor.seek(prefix.to_be_bytes());
            while let Some((key, value)) = cursor.item() {
                let id = key.try_into().map(Id).map_err(|_| malformed("a key of the object index"));
                match id.and_then(|id| Ok((id, Place::from_bytes(value.to_vec())?))) {
                    Ok(row) => inventory.rows.push(row),
                    Err(error) => inventory.flaw = Some(error),
                }
                prefix = key.first_chunk().copied().map_or(prefix, u16::from_be_bytes);
                progress.advance(1)?;
                cursor.next();
            }
            let Err(error) = cursor.status() else { break };
            (inventory.flaw, next) = (Some(error.into()), prefix.checked_add(1));
        }
        Ok(inventory)
    }

    pub(super) fn summaries(&self) -> impl Iterator<Item = Result<(GroupNo, Summary)>> {
        self.scan(Table::Groups, &[]).map(|row| {
            let (key, summary) = row?;
            Ok((GroupNo::from_key(&key)?, Summary::from_bytes(summary)?))
        })
    }
}
