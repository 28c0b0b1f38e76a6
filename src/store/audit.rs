//! Checking the stored objects and repairing their index, from the disk and not from any cache.

use std::collections::BTreeMap;
use std::fs::{self, File};

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use rayon::prelude::*;

use super::index::GroupNo;
use super::inventory::{IndexRow, Inventory};
use super::maintenance::MaintenanceLock;
use super::reindex;
use super::shared::{RESERVE_BYTES, Shared};
use crate::error::{Error, Result};
use crate::object::Id;
use crate::progress::{Progress, Unit};

/// What rehashing found.
pub(crate) struct Audit {
    pub inventory: Inventory,
    /// Each object that is in the index and cannot be read back, with the reason.
    pub damaged: BTreeMap<Id, Error>,
}

/// Reads every object from the disk and hashes it. Damage is a result and not an error.
pub(crate) fn audit(maintenance: &MaintenanceLock, progress: &dyn Progress) -> Result<Audit> {
    let shared = &*maintenance.store.shared;
    drop_caches(shared);
    // The maintenance lock keeps a collection from deleting the groups that these rows lead to.
    let inventory = Inventory::read(shared, progress)?;
    progress.stage("Rehashing objects", Unit::Items, Some(inventory.count() as u64));
    let check_group = |(number, positions): (GroupNo, Vec<u32>)| {
        progress.advance(positions.len() as u64)?;
        let rows = positions.iter().map(|position| inventory.row(*position));
        Ok(damaged_members(shared, number, rows))
    };
    let by_group: Vec<Vec<(Id, Error)>> =
        inventory.by_group().into_par_iter().map(check_group).collect::<Result<_>>()?;
    Ok(Audit { inventory, damaged: by_group.into_iter().flatten().collect() })
}

/// Points the index at every object in every group that can be read.
pub(crate) fn rebuild_index(maintenance: &MaintenanceLock, progress: &dyn Progress) -> Result<()> {
    let shared = &*maintenance.store.shared;
    drop_caches(shared);
    if Inventory::read(shared, progress)?.flaw.is_some() {
        // New rows hide a damaged file from lookups, but only opening can get rid of it.
        reindex::empty_at_next_open(shared)?;
    }
    reindex::index_groups(shared, progress)
}

/// Those of the `rows`, which all lead to one group, whose objects cannot be read from it.
fn damaged_members(
    shared: &Shared,
    number: GroupNo,
    rows: impl Iterator<Item = IndexRow>,
) -> Vec<(Id, Error)> {
    let group = shared.load_group(number);
    let mut damaged = Vec::new();
    for IndexRow { id, place } in rows {
        let member = match &group {
            Ok(group) => shared.member(group.as_ref(), id, place),
            Err(error) => Err(error.clone()),
        };
        if let Err(error) = member {
            damaged.push((id, error));
        }
    }
    if !damaged.is_empty() {
        // A good copy in memory would keep a writer from replacing the bad one.
        shared.evict_group(number);
    }
    damaged
}

/// Makes the next reads come from the disk, as far as that can be done. No failure here is
/// reported: what stays in memory is checked where it is.
fn drop_caches(shared: &Shared) {
    _ = flush_if_room(shared);
    shared.database.empty_cache();
    let Ok(entries) = fs::read_dir(shared.dir.path().join("db")) else { return };
    for entry in entries.flatten() {
        // Closing any descriptor of RocksDB's lock file would release its lock.
        if entry.file_name() == "LOCK" {
            continue;
        }
        if let Ok(file) = File::open(entry.path()) {
            _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
    }
}

fn flush_if_room(shared: &Shared) -> Result<()> {
    shared.dir.require_room(RESERVE_BYTES + shared.database.unflushed_bytes()?)?;
    shared.database.flush()
}
