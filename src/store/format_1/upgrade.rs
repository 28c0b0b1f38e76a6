//! Upgrading format 1 in place. The blob files stay as they are.
//!
//! All that is new is written beside the old database, which is only read. Replacing the file
//! `format` is the one step that upgrades, so a kill at any moment leaves one format or the other.

use std::collections::BTreeSet;

use rocksdb::{ReadOptions, ReadTier};
use rustc_hash::{FxHashMap, FxHashSet};

use super::open::{obsolete_files, read_group};
use crate::error::{Context, Result};
use crate::object::Encode;
use crate::progress::{Progress, Unit};
use crate::store::blob::file::{BlobFile, Side};
use crate::store::blob::record::RecordHeader;
use crate::store::blob::scan::{BlobScanner, FoundRecord};
use crate::store::database::absorb::IndexLock;
use crate::store::database::draft::Draft;
use crate::store::database::open::Replaced;
use crate::store::database::rocks::Family;
use crate::store::database::view::View;
use crate::store::disk::marker::{FORMAT_1_FILE, Format};
use crate::store::disk::room::Purpose;
use crate::store::index::{GroupNo, Summary};
use crate::store::inventory::IndexRow;
use crate::store::journal::read::JournalReader;
use crate::store::shared::Shared;
use crate::store::tables::{Batch, Table};

/// Format 1 keeps a smaller group in a table file, with its key.
const MIN_BLOB_BYTES: u64 = 4 << 10;

/// Upgrades the repository if it needs that, and removes what an upgrade has left over.
pub(in crate::store) fn upgrade(shared: &Shared, progress: &dyn Progress) -> Result<()> {
    let dir = &shared.dir;
    if dir.marker().format == Format::One {
        let lock = shared.database.lock_index();
        // Another thread may have been first.
        if dir.marker().format == Format::One {
            write_format_2(shared, &lock, progress)
                .map_err(|error| shared.room.explain(error, room_needed(shared)))
                .context(|| "cannot upgrade the repository from format 1")?;
            progress.warn("the repository now has format 2, which older releases do not open");
        }
    }
    if dir.file(FORMAT_1_FILE).exists() {
        for name in obsolete_files(dir)? {
            dir.remove(&name)?;
        }
    }
    Ok(())
}

fn write_format_2(shared: &Shared, lock: &IndexLock, progress: &dyn Progress) -> Result<()> {
    let dir = &shared.dir;
    let old = shared.database.view()?;
    let draft = Draft::in_repository(dir, &shared.room)?;
    progress.stage("Upgrading the tables", Unit::Bytes, None);
    let tables: Vec<Table> = Table::all().filter(|table| *table != Table::Groups).collect();
    for batch in old.batches(&tables) {
        let batch = batch?;
        progress.advance(batch.len() as u64)?;
        draft.write(batch)?;
    }
    place_groups(shared, &old, &draft, progress)?;

    // A journal that has been written to is not from an upgrade that was cut off: somebody has
    // copied an old repository over a newer one.
    let found = JournalReader::open(dir).and_then(|reader| reader.read_all());
    let is_used = found.is_ok_and(|journal| journal.end().offset > journal.header.first_len);
    let replaced = Replaced { keeps_index: is_used, keeps_journal: [is_used; 2] };
    shared
        .database
        .install(lock, &draft.database, None, replaced, || dir.write_marker(dir.marker()))
}

/// Writes each group's summary with its copies. One that is in no blob file gets into one, and
/// one that holds metadata into a second.
fn place_groups(shared: &Shared, old: &View, draft: &Draft, progress: &dyn Progress) -> Result<()> {
    let mut files = Batch::default();
    let records = find_records(shared, &mut files, progress)?;
    let in_log = groups_in_log(old)?;
    let metadata = metadata_groups(old)?;
    let mut appender = shared.appender();
    progress.stage("Copying the metadata", Unit::Items, None);
    for row in shared.summaries() {
        let (number, mut summary) = row?;
        let candidates = records.get(&number).map_or(&[][..], Vec::as_slice);
        let is_in_blob_file = summary.bytes >= MIN_BLOB_BYTES && !in_log.contains(&number);
        let mut stored = None;
        let found = match fitting(candidates, &summary)[..] {
            _ if !is_in_blob_file => None,
            [only] => Some(only),
            // Numbers were given again after a collection, so the bytes have to tell.
            ref several => {
                let stored = stored.insert(read_group(old, number)?);
                several.iter().copied().rfind(|record| record.header.is_of(stored))
            }
        };
        if let Some(found) = found {
            summary.set_copy(found.location);
        }
        let sides = if metadata.contains(&number) { &Side::BOTH[..] } else { &Side::BOTH[..1] };
        for side in sides {
            if summary.copy_on(*side).is_none() {
                let stored = stored.clone().map_or_else(|| read_group(old, number), Ok)?;
                let header = RecordHeader::of(number, summary.packing, &stored);
                summary.bytes = header.len;
                summary.set_copy(appender.append(*side, header, &stored, Purpose::Growth)?);
            }
        }
        let mut batch = Batch::default();
        batch.put(Table::Groups, &number.key(), &summary.to_bytes());
        draft.write(batch)?;
        progress.advance(1)?;
    }
    appender.sync(&mut files)?;
    draft.write(files)
}

fn fitting<'a>(candidates: &'a [FoundRecord], summary: &Summary) -> Vec<&'a FoundRecord> {
    candidates.iter().filter(|record| record.header.len == summary.bytes).collect()
}

/// Reads only the headers. The files' rows go to `files`.
fn find_records(
    shared: &Shared,
    files: &mut Batch,
    progress: &dyn Progress,
) -> Result<FxHashMap<GroupNo, Vec<FoundRecord>>> {
    let mut names = BlobFile::list(&shared.dir)?;
    names.retain(|name| name.side == Side::Main);
    progress.stage("Finding the groups", Unit::Items, Some(names.len() as u64));
    let mut records = FxHashMap::<_, Vec<_>>::default();
    for name in names {
        let mut scanner = BlobScanner::open(&shared.dir, name)?;
        while let Some(record) = scanner.next_record()? {
            scanner.skip(&record);
            records.entry(record.header.number).or_default().push(record);
        }
        files.put(Table::Files, &name.key(), &scanner.len.to_bytes());
        progress.advance(1)?;
    }
    Ok(records)
}

/// The groups that a crash has left in RocksDB's log alone.
fn groups_in_log(old: &View) -> Result<BTreeSet<GroupNo>> {
    let mut options = ReadOptions::default();
    options.set_read_tier(ReadTier::Memtable);
    let mut cursor = old.rocks.cursor(Family::Groups, options)?;
    cursor.seek(None, false);
    let mut numbers = BTreeSet::new();
    while let Some((key, _)) = cursor.row()? {
        numbers.insert(GroupNo::from_key(key)?);
        cursor.step(false);
    }
    Ok(numbers)
}

fn metadata_groups(old: &View) -> Result<FxHashSet<GroupNo>> {
    let mut numbers = FxHashSet::default();
    for row in old.scan(Table::Objects) {
        let (key, value) = row?;
        let place = IndexRow::decode(&key, value)?.place;
        if !place.is_chunk {
            numbers.insert(place.group);
        }
    }
    Ok(numbers)
}

/// An estimate for a hint, in which what cannot be read counts as nothing.
fn room_needed(shared: &Shared) -> u64 {
    let size = |name: &String| std::fs::metadata(shared.dir.file(name)).map_or(0, |it| it.len());
    let tables: u64 = obsolete_files(&shared.dir).unwrap_or_default().iter().map(size).sum();
    let metadata = shared.database.view().and_then(|old| metadata_groups(&old)).unwrap_or_default();
    let copied = shared.summaries().flatten().filter(|(number, _)| metadata.contains(number));
    3 * tables + copied.map(|(_, summary)| summary.record_len()).sum::<u64>()
}
