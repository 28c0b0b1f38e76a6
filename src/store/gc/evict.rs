//! Deleting file data that is in use, because the fallback has it too.

use super::reclaim::{Thoroughness, reclaim};
use super::unrecorded::guard_unrecorded;
use crate::error::Result;
use crate::object::Id;
use crate::progress::{Progress, Unit};
use crate::store::inventory::Inventory;
use crate::store::maintenance::MaintenanceLock;
use crate::store::tables::{Batch, Durability, Table};

/// Deletes each group that holds only chunks which are `elsewhere`. No writer need be waited for: one
/// that relies on such a chunk finds it in the fallback.
pub(crate) fn evict_chunks(
    maintenance: &MaintenanceLock,
    is_elsewhere: &dyn Fn(Id) -> Result<bool>,
    progress: &dyn Progress,
) -> Result<()> {
    let shared = &*maintenance.store.shared;
    guard_unrecorded(shared, progress)?;
    let inventory = Inventory::read(shared, progress)?;
    if let Some(flaw) = &inventory.flaw {
        return Err(flaw.clone());
    }
    let groups = inventory.by_group();
    progress.stage("Giving up local copies", Unit::Items, Some(groups.len() as u64));
    'groups: for (number, positions) in groups {
        progress.advance(1)?;
        let mut batch = Batch::default();
        for row in positions.into_iter().map(|position| inventory.row(position)) {
            if !row.place.is_chunk || !is_elsewhere(row.id)? {
                continue 'groups;
            }
            batch.delete(Table::Objects, &row.id.0);
        }
        batch.delete(Table::Groups, &number.key());
        shared.write_rows(batch, Durability::Kill)?;
        shared.evict_group(number);
    }
    reclaim(shared, Thoroughness::Usual, progress).map(drop)
}
