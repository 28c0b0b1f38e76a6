//! Rehashing all that is stored, and rebuilding the object index from the groups.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use rayon::prelude::*;
use rocksdb::WriteBatch;

use super::database::{Database, Family};
use super::group::{GroupNo, Packing, Place, Summary};
use super::{Batch, Durability, Inventory, MaintenanceLock, Store, Table};
use crate::error::{Error, Result};
use crate::object::{Encode, Id, ObjectKind, Time};
use crate::progress::{NoProgress, Progress, Unit};

/// What rehashing found.
pub(crate) struct Audit {
    pub inventory: Inventory,
    /// Each object that is in the index and cannot be read back, with the reason.
    pub damaged: BTreeMap<Id, Error>,
}

/// Damage that recovery stepped over.
pub(crate) struct Incident {
    key: Vec<u8>,
    pub time: Time,
    pub description: String,
}

/// Reads every object from the disk and hashes it. Damage is a result and not an error.
pub(crate) fn audit(maintenance: &MaintenanceLock, progress: &dyn Progress) -> Result<Audit> {
    maintenance.store.drop_caches();
    let inventory = maintenance.store.inventory(progress)?;
    progress.stage("Rehashing objects", Unit::Items, Some(inventory.count() as u64));
    let check = |(number, positions): (GroupNo, Vec<u32>)| {
        progress.advance(positions.len() as u64)?;
        let rows = positions.iter().map(|position| inventory.rows[*position as usize]);
        Ok(maintenance.store.damaged_among(number, rows))
    };
    let damaged: Vec<_> = inventory.by_group().into_par_iter().map(check).collect::<Result<_>>()?;
    Ok(Audit { inventory, damaged: damaged.into_iter().flatten().collect() })
}

/// Points the index at every object in every group that can be read.
pub(crate) fn rebuild_index(maintenance: &MaintenanceLock, progress: &dyn Progress) -> Result<()> {
    maintenance.store.drop_caches();
    if maintenance.store.inventory(progress)?.flaw.is_some() {
        // New rows hide a damaged file from lookups, but only opening can get rid of it.
        File::create(Database::reindex_marker(maintenance.store.dir().path()))?;
    }
    maintenance.store.index_groups(progress)
}

impl Store {
    /// Makes sure that the next reads come from the disk, as far as that can be done.
    fn drop_caches(&self) {
        let has_room = |bytes| self.dir().require_room(Self::RESERVE + bytes);
        // What cannot be flushed is checked where it is, in memory.
        _ = self
            .database()
            .unflushed_bytes()
            .and_then(has_room)
            .and_then(|()| self.database().flush());
        self.database().empty_cache();
        for entry in fs::read_dir(self.dir().path().join("db")).into_iter().flatten().flatten() {
            // Closing any descriptor of RocksDB's lock file would release its lock.
            if let Some(Ok(file)) = (entry.file_name() != "LOCK").then(|| File::open(entry.path()))
            {
                _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
            }
        }
    }

    fn damaged_among(
        &self,
        number: GroupNo,
        rows: impl Iterator<Item = (Id, Place)>,
    ) -> Vec<(Id, Error)> {
        let group = self.shared.load_group(number);
        let flaw = |(id, place)| {
            let group = group.as_ref().map(Option::as_ref).map_err(Error::clone);
            group
                .and_then(|group| self.shared.member(group, id, place))
                .err()
                .map(|error| (id, error))
        };
        let damaged: Vec<_> = rows.filter_map(flaw).collect();
        if !damaged.is_empty() {
            // A good copy in memory would keep a writer from replacing the bad one.
            self.shared.groups.remove(&number);
        }
        damaged
    }

    /// Refills an index that opening has emptied.
    pub(super) fn finish_reindexing(&self) -> Result<()> {
        let marker = Database::reindex_marker(self.dir().path());
        if marker.exists() && self.require_writable().is_ok() {
            self.index_groups(&NoProgress)?;
            fs::remove_file(marker)?;
        }
        Ok(())
    }

    fn index_groups(&self, progress: &dyn Progress) -> Result<()> {
        let (numbers, index) = (self.group_numbers()?, self.database().family(Family::Objects)?);
        progress.stage("Indexing groups", Unit::Items, Some(numbers.len() as u64));
        // Of two copies the later one wins, since it may be the repair of the earlier.
        for number in numbers {
            progress.advance(1)?;
            let Ok(Some(group)) = self.shared.load_group(number) else { continue };
            let mut batch = WriteBatch::default();
            for member in 0..group.len() {
                let Some((id, object)) = group.member(member, self.shared.hash) else { continue };
                let is_chunk = object.kind == ObjectKind::Chunk;
                batch.put_cf(index, id.0, Place { group: number, member, is_chunk }.to_bytes());
            }
            if !matches!(self.get::<Summary>(Table::Groups, &number.key()), Ok(Some(_))) {
                let (members, bytes) = (group.len(), group.stored_len() as u64);
                let summary = Summary { members, bytes, packing: Packing::Quick };
                batch.put(Table::Groups.key(&number.key()), summary.to_bytes());
            }
            self.dir().require_room(Self::RESERVE + self.database().unflushed_bytes()?)?;
            self.database().write(batch, Durability::Kill)?;
        }
        self.sync()
    }

    /// A scan of the groups ends at the first damaged one, so the summaries are asked too.
    fn group_numbers(&self) -> Result<BTreeSet<GroupNo>> {
        let mut numbers: BTreeSet<_> = self.summaries().flatten().map(|row| row.0).collect();
        let mut cursor =
            self.database().rocks.raw_iterator_cf(self.database().family(Family::Groups)?);
        cursor.seek_to_first();
        while let Some(key) = cursor.key() {
            numbers.extend(GroupNo::from_key(key));
            cursor.next();
        }
        Ok(numbers)
    }

    /// Reads every row of every table, and fails if one is damaged.
    pub fn check_tables(&self) -> Result<()> {
        let mut cursor = self.database().rocks.raw_iterator();
        cursor.seek_to_first();
        while cursor.valid() {
            cursor.next();
        }
        Ok(cursor.status()?)
    }

    /// The incidents that have not been acknowledged, oldest first.
    pub fn incidents(&self) -> impl Iterator<Item = Result<Incident>> {
        self.scan(Table::Incidents, &[]).map(|row| {
            let (key, description) = row?;
            let nanos = key.first_chunk().copied().map_or(0, u64::from_be_bytes);
            let time = Time::from_secs((nanos / 1_000_000_000) as i64);
            Ok(Incident { key, time, description: String::from_utf8_lossy(&description).into() })
        })
    }

    pub fn acknowledge(&self, incidents: &[Incident]) -> Result<()> {
        let mut batch = Batch::default();
        incidents.iter().for_each(|incident| batch.delete(Table::Incidents, &incident.key));
        self.write(batch, Durability::PowerLoss)
    }
}
