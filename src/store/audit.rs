//! Checking the store's files, from the disk and not from any cache. It writes nothing.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::atomic::Ordering::Relaxed;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use rayon::prelude::*;

use super::blob::file::Side;
use super::database::INDEX_DIR;
use super::database::rocks::{Caching, Rocks};
use super::database::view::View;
use super::disk::marker::{Format, MARKER_FILES};
use super::group::Group;
use super::index::{GroupNo, Summary};
use super::inventory::{IndexRow, Inventory};
use super::journal::read::{CopyState, JournalReader};
use super::maintenance::MaintenanceLock;
use super::shared::Shared;
use crate::error::{Error, ErrorKind, Result};
use crate::object::Id;
use crate::progress::{Progress, Unit};

/// What rehashing found.
pub(crate) struct Audit {
    pub inventory: Inventory,
    /// Each object that is in the index and cannot be read back, with the reason.
    pub damaged: BTreeMap<Id, Error>,
    /// What is wrong with files whose damage has cost nothing yet, as there is another copy.
    pub files: Vec<String>,
    /// What is wrong with the index's files.
    pub index: Option<Error>,
}

/// What is wrong with one group.
#[derive(Default)]
struct GroupFlaws {
    members: Vec<(Id, Error)>,
    /// By the name of the file.
    copies: Vec<(String, String)>,
}

/// Reads every object from the disk and hashes it. Damage is a result and not an error.
pub(crate) fn audit(maintenance: &MaintenanceLock, progress: &dyn Progress) -> Result<Audit> {
    let shared = &*maintenance.store.shared;
    drop_caches(shared);
    let mut files = Vec::new();
    let index = as_finding(check_tables(shared, &mut files))?;

    // The maintenance lock keeps a collection from deleting the groups that these rows lead to.
    let inventory = Inventory::read(shared, progress)?;
    progress.stage("Rehashing objects", Unit::Items, Some(inventory.count() as u64));
    let check = |(number, positions): (GroupNo, Vec<u32>)| {
        progress.advance(positions.len() as u64)?;
        let rows: Vec<_> = positions.iter().map(|position| inventory.row(*position)).collect();
        check_group(shared, number, &rows)
    };
    let by_group: Vec<GroupFlaws> =
        inventory.by_group().into_par_iter().map(check).collect::<Result<_>>()?;

    let mut damaged = BTreeMap::new();
    let mut first_in_each_file = BTreeMap::new();
    for flaws in by_group {
        damaged.extend(flaws.members);
        for (file, flaw) in flaws.copies {
            first_in_each_file.entry(file).or_insert(flaw);
        }
    }
    files.extend(first_in_each_file.into_values());
    if !damaged.is_empty() {
        shared.has_met_damage.store(true, Relaxed);
    }
    Ok(Audit { index: index.or(inventory.flaw.clone()), inventory, damaged, files })
}

/// The damage that a check met. Any other failure, such as a lack of descriptors, stays one.
fn as_finding<T>(outcome: Result<T>) -> Result<Option<Error>> {
    match outcome {
        Ok(_) => Ok(None),
        Err(error) if error.kind() == ErrorKind::Damage => Ok(Some(error)),
        Err(error) => Err(error),
    }
}

/// Opens the tables afresh, as the next process will, and reads them whole.
fn check_tables(shared: &Shared, files: &mut Vec<String>) -> Result<()> {
    let dir = &*shared.dir;
    if shared.database.is_draft() {
        return Ok(());
    }
    let _index = shared.database.lock_index();
    let marker = dir.marker();
    let markers = if marker.format == Format::One { &MARKER_FILES[..1] } else { &MARKER_FILES[..] };
    for name in markers.iter().filter(|name| !marker.is_in(&dir.file(name))) {
        files.push(format!("{name} is missing or damaged"));
    }
    if marker.format == Format::One {
        return View::of(Rocks::open(&dir.file("db"), Format::One, Caching::None)?).check();
    }

    let (view, _) = shared.database.while_still(|expected_end| {
        let journal = JournalReader::open(dir)?.read_all()?;
        for copy in &journal.copies {
            if let CopyState::Damaged(error) = copy {
                files.push(error.to_string());
            }
        }
        if Some(journal.end()) < expected_end {
            return Err(Error::damage("both copies of the journal have lost their ends"));
        }
        View::load(dir, Caching::None)
    })?;
    view.check()
}

/// `rows` are all those that lead to the group.
fn check_group(shared: &Shared, number: GroupNo, rows: &[IndexRow]) -> Result<GroupFlaws> {
    let mut flaws = GroupFlaws::default();
    let read = shared.summary(number).and_then(|summary| {
        let Some(summary) = summary else { return Ok(None) };
        let whole = check_copies(shared, &summary, rows, &mut flaws)?;
        let stored = whole.map_or_else(|| shared.read_group(number, &summary), Ok)?;
        Group::unpack(stored).map(Some)
    });
    for IndexRow { id, place } in rows.iter().copied() {
        let member = match &read {
            Ok(group) => shared.member(group.as_ref(), id, place),
            Err(error) => Err(error.clone()),
        };
        flaws.members.extend(as_finding(member)?.map(|error| (id, error)));
    }
    if !flaws.members.is_empty() {
        // The objects say it all.
        flaws.copies.clear();
        // A good copy in memory would keep a writer from replacing the bad one.
        shared.evict_group(number);
    }
    Ok(flaws)
}

/// Returns the group, if one of its copies is whole.
fn check_copies(
    shared: &Shared,
    summary: &Summary,
    rows: &[IndexRow],
    flaws: &mut GroupFlaws,
) -> Result<Option<bytes::Bytes>> {
    let mut whole = None;
    for location in summary.locations() {
        match location.read_checked(&shared.dir, summary.bytes) {
            Ok(stored) => whole = Some(stored),
            Err(error) if error.kind() == ErrorKind::Damage => {
                flaws.copies.push((location.file.name(), error.to_string()));
            }
            Err(error) => return Err(error),
        }
    }
    let is_metadata = rows.iter().any(|row| !row.place.is_chunk);
    if let [only] = Vec::from_iter(summary.locations())[..]
        && is_metadata
        && !shared.database.is_draft()
    {
        let name = only.file.name();
        flaws.copies.push((name.clone(), format!("{name} has the only copy of some metadata")));
    }
    Ok(whole)
}

/// Makes the next reads come from the disk, as far as that can be done. No failure here is
/// reported: what stays in memory is checked where it is.
fn drop_caches(shared: &Shared) {
    shared.dir.close_cached();
    for folder in [Side::Main.folder(), Side::Mirror.folder(), INDEX_DIR] {
        // Closing any descriptor of RocksDB's lock file would release its lock.
        for name in
            shared.dir.list(folder).unwrap_or_default().iter().filter(|name| *name != "LOCK")
        {
            if let Ok(file) = File::open(shared.dir.file(folder).join(name)) {
                _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
            }
        }
    }
}
