//! Rebuilding the object index from the groups. It only adds and replaces rows, so it can be
//! stopped and run again.

use std::collections::BTreeSet;
use std::fs::{self, File};

use rocksdb::WriteBatch;

use super::database::{Database, Durability, Family};
use super::group::Group;
use super::index::{GroupNo, Packing, Place, Summary};
use super::shared::{RESERVE_BYTES, Shared};
use super::tables::Table;
use crate::error::Result;
use crate::object::{Encode, ObjectKind};
use crate::progress::{NoProgress, Progress, Unit};

/// Has the index emptied and refilled when the store is next opened.
pub(super) fn empty_at_next_open(shared: &Shared) -> Result<()> {
    File::create(Database::reindex_marker(shared.dir.path()))?;
    Ok(())
}

/// Refills an index that opening has emptied.
pub(super) fn refill_if_emptied(shared: &Shared) -> Result<()> {
    let marker = Database::reindex_marker(shared.dir.path());
    let is_writable = shared.database.require_writable().is_ok();
    if marker.exists() && is_writable {
        index_groups(shared, &NoProgress)?;
        // The marker goes once the rows are durable. After a crash before that, all starts again.
        fs::remove_file(marker)?;
    }
    Ok(())
}

/// Durably points the index at every object in every group that can be read.
pub(super) fn index_groups(shared: &Shared, progress: &dyn Progress) -> Result<()> {
    let numbers = group_numbers(shared)?;
    let index = shared.database.family(Family::Objects)?;
    progress.stage("Indexing groups", Unit::Items, Some(numbers.len() as u64));
    // Of two copies the later one wins, since it may be the repair of the earlier.
    for number in numbers {
        progress.advance(1)?;
        // What cannot be read gets no row, and `verify` reports it if anything uses it.
        let Ok(Some(group)) = shared.load_group(number) else { continue };
        let mut batch = WriteBatch::default();
        for member in 0..group.len() {
            let Some((id, object)) = group.member(member, shared.hash) else { continue };
            let is_chunk = object.kind == ObjectKind::Chunk;
            batch.put_cf(index, id.0, Place { group: number, member, is_chunk }.to_bytes());
        }
        if !has_readable_summary(shared, number) {
            batch.put(Table::Groups.key(&number.key()), summarize(&group).to_bytes());
        }
        shared.dir.require_room(RESERVE_BYTES + shared.database.unflushed_bytes()?)?;
        shared.database.write(batch, Durability::Kill)?;
    }
    shared.sync()
}

fn has_readable_summary(shared: &Shared, number: GroupNo) -> bool {
    match shared.read_row(Table::Groups, &number.key()) {
        Ok(Some(row)) => Summary::from_bytes(row).is_ok(),
        Ok(None) | Err(_) => false,
    }
}

/// How the group was packed is not known, so the next collection will repack it.
fn summarize(group: &Group) -> Summary {
    Summary { members: group.len(), bytes: group.stored_len() as u64, packing: Packing::Quick }
}

/// A scan ends at the first damaged row. So both the summaries and the groups are scanned, and the
/// errors of each are passed over in the hope that the other has the rest.
fn group_numbers(shared: &Shared) -> Result<BTreeSet<GroupNo>> {
    let mut numbers: BTreeSet<_> = shared.summaries().flatten().map(|(number, _)| number).collect();
    let mut cursor = shared.database.rocks.raw_iterator_cf(shared.database.family(Family::Groups)?);
    cursor.seek_to_first();
    while let Some(key) = cursor.key() {
        if let Ok(number) = GroupNo::from_key(key) {
            numbers.insert(number);
        }
        cursor.next();
    }
    Ok(numbers)
}
