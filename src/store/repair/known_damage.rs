//! What a backup does about damage that is known, so that an intact source heals it.

use std::collections::BTreeMap;
use std::fs;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::{ErrorKind, Result};
use crate::object::Encode;
use crate::store::StatRows;
use crate::store::blob::file::BlobFile;
use crate::store::blob::record::RecordHeader;
use crate::store::disk::files::if_exists;
use crate::store::disk::room::Purpose;
use crate::store::open::Store;
use crate::store::shared::Shared;
use crate::store::tables::{Batch, Durability, Table};

/// If a blob file is missing or cut short, or this process has met a damaged object, drops the
/// stat cache, so that each source is read and stored again. Says whether it did.
pub(crate) fn take_up_known_damage(store: &Store) -> Result<bool> {
    let shared = &*store.shared;
    // A collection shortens files, and changes the same rows. The next backup will see to it.
    let maintenance = store.maintenance.try_lock();
    let short = if maintenance.is_some() { short_files(shared)? } else { BTreeMap::new() };
    if short.is_empty() && !shared.has_met_damage.load(Relaxed) {
        return Ok(false);
    }
    shared.empty_caches();
    StatRows::delete_all(store)?;
    let mut batch = Batch::default();
    if !short.is_empty() {
        // The files that are being written may be among them.
        shared.seal_files()?;
        copy_survivors(shared, &short, &mut batch)?;
    }
    store.write(batch, Durability::Kill)?;
    shared.has_met_damage.store(false, Relaxed);
    Ok(true)
}

/// Each blob file that is shorter than it should be, with the length that it has.
fn short_files(shared: &Shared) -> Result<BTreeMap<BlobFile, u64>> {
    let mut short = BTreeMap::new();
    for (file, expected) in shared.files()? {
        let len = if_exists(fs::metadata(shared.dir.file(file.name())))?.map_or(0, |it| it.len());
        if len < expected {
            short.insert(file, len);
        }
    }
    Ok(short)
}

/// Gives the metadata that lay in the lost parts a second copy again, and notes the new lengths.
fn copy_survivors(
    shared: &Shared,
    short: &BTreeMap<BlobFile, u64>,
    batch: &mut Batch,
) -> Result<()> {
    let mut appender = shared.appender();
    for row in shared.summaries() {
        let (number, mut summary) = row?;
        let [Some(first), Some(second)] = summary.copies else { continue };
        for (lost, other) in [(first, second), (second, first)] {
            if short.get(&lost.file).is_none_or(|len| lost.offset + summary.record_len() <= *len) {
                continue;
            }
            let stored = match other.read_checked(&shared.dir, summary.bytes) {
                // Both are gone, which `verify` reports.
                Err(error) if error.kind() == ErrorKind::Damage => continue,
                read => read?,
            };
            let header = RecordHeader::of(number, summary.packing, &stored);
            summary.set_copy(appender.append(lost.file.side, header, &stored, Purpose::Upkeep)?);
            batch.put(Table::Groups, &number.key(), &summary.to_bytes());
        }
    }
    for (file, len) in short {
        match len {
            0 => batch.delete(Table::Files, &file.key()),
            _ => batch.put(Table::Files, &file.key(), &len.to_bytes()),
        }
    }
    appender.sync(batch)?;
    Ok(())
}
