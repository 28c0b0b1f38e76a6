//! Building a new index and journal beside the old ones, and putting them in their place.
//!
//! Mounts and snapshots carry on meanwhile. What they change is laid over the new index at the end.

use std::sync::Arc;

use super::groups::GroupSearch;
use super::rows::{Certainty, copy_from_files, copy_readable, unless_damaged};
use crate::error::Result;
use crate::object::CommitId;
use crate::progress::Progress;
use crate::store::blob::file::BlobFile;
use crate::store::database::INDEX_DIR;
use crate::store::database::absorb::IndexLock;
use crate::store::database::draft::Draft;
use crate::store::database::open::Replaced;
use crate::store::database::rocks::{Caching, is_of_rocksdb};
use crate::store::database::view::View;
use crate::store::disk::dir::RepoDir;
use crate::store::disk::marker::{Format, MARKER_FILES};
use crate::store::format_1::open::obsolete_files;
use crate::store::format_1::salvage::{Salvaged, visit_groups};
use crate::store::journal::read::{CopyState, JournalReader};
use crate::store::maintenance::MaintenanceLock;
use crate::store::open::Store;
use crate::store::shared::Shared;
use crate::store::tables::Table;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RepairMode {
    /// Work out what would be left, and change no file of the repository.
    DryRun,
    Real,
}

/// A store with the objects and the primary tables, which does not count until it is installed.
/// The tables that derive from the commits are the caller's to complete.
pub(crate) struct Rebuilt<'a> {
    pub store: Arc<Store>,
    /// If the primary tables may lack rows: every commit that there is, oldest first.
    pub commits_to_check: Option<Vec<CommitId>>,
    /// How many groups got a new copy.
    pub copied_groups: usize,
    live: &'a Shared,
    /// The live tables when the work began, if they could be opened.
    started_at: Option<View>,
    unreadable_files: Vec<BlobFile>,
    draft: Draft,
    lock: IndexLock,
}

/// Reads every blob file, and whatever holds the primary tables.
pub(crate) fn rebuild<'a>(
    maintenance: &'a MaintenanceLock,
    mode: RepairMode,
    progress: &dyn Progress,
) -> Result<Rebuilt<'a>> {
    let live = &*maintenance.store.shared;
    let dir = &live.dir;
    let lock = live.database.lock_index();
    live.empty_caches();
    let is_format_1 = dir.marker().format == Format::One;
    // All that these tables lead to lies in the files before this one, and what is written from
    // now on is among the changes since.
    let (horizon, started_at) = match mode {
        RepairMode::Real => live.new_groups.seal(&live.database, || {
            Ok((live.file_numbers.peek(dir)?, live.database.view().ok()))
        })?,
        RepairMode::DryRun => (u64::MAX, live.database.view().ok()),
    };
    let draft = match mode {
        RepairMode::Real => {
            live.room.release_if_full()?;
            Draft::in_repository(dir, &live.room)?
        }
        RepairMode::DryRun => Draft::in_temp_dir(dir, &live.room)?,
    };

    let is_readable = |view: &&View| view.batches(&Table::PRIMARY).all(|batch| batch.is_ok());
    let sound = started_at.as_ref().filter(is_readable);
    let salvaged = if is_format_1 && sound.is_none() { Some(Salvaged::of(dir)?) } else { None };
    let old = salvaged.as_ref().map(|salvaged| &salvaged.view).or(started_at.as_ref());
    let certainty = match (sound, &salvaged) {
        (Some(view), _) => copy_readable(view, &Table::PRIMARY, &draft)?,
        (None, Some(salvaged)) => {
            copy_readable(&salvaged.view, &Table::PRIMARY, &draft)?;
            Certainty::MayLackSome
        }
        (None, None) => copy_from_files(dir, &draft)?,
    };
    if let Some(old) = old {
        // For the revisions whose trees are lost or not local, these are the best that there is.
        copy_readable(old, &Table::OF_COMMITS, &draft)?;
    }

    let store = Arc::new(Store::over(live.with_draft(draft.database.clone())));
    let mut files = BlobFile::list(dir)?;
    files.retain(|file| file.number < horizon);
    let mut search = GroupSearch::new(&store.shared, progress);
    search.search_files(&files)?;
    if let Some(old) = old.filter(|_| is_format_1) {
        visit_groups(old, &search.numbers(), &mut |number, stored| {
            search.add_loose(number, stored)
        })?;
    }
    let unreadable_files = std::mem::take(&mut search.unreadable_files);
    let indexed = search.index(mode)?;
    Ok(Rebuilt {
        store,
        commits_to_check: (certainty == Certainty::MayLackSome).then_some(indexed.commits),
        copied_groups: indexed.copied,
        live,
        started_at,
        unreadable_files,
        draft,
        lock,
    })
}

impl Rebuilt<'_> {
    pub fn lock_maintenance(&self) -> Result<MaintenanceLock<'_>> {
        MaintenanceLock::of_private(&self.store)
    }

    /// Puts the new files in place. What they replace goes to `damaged/`, unless it was sound.
    pub fn install(self) -> Result<()> {
        let dir = &*self.live.dir;
        let was_format_1 = dir.marker().format == Format::One;
        let replaced = if was_format_1 { Replaced::default() } else { self.damaged_tables()? };
        let write_markers = || {
            for name in MARKER_FILES {
                if !was_format_1 && !dir.marker().is_in(&dir.file(name)) {
                    keep_copy(dir, name)?;
                }
            }
            dir.write_marker(dir.marker())?;
            if was_format_1 {
                for name in obsolete_files(dir)? {
                    dir.set_aside(&name)?;
                }
            }
            Ok(())
        };
        let started_at = self.started_at.as_ref();
        self.live.database.install(
            &self.lock,
            &self.draft.database,
            started_at,
            replaced,
            write_markers,
        )?;
        self.live.empty_caches();
        for file in &self.unreadable_files {
            dir.set_aside(&file.name())?;
        }
        self.live.count_files()
    }

    fn damaged_tables(&self) -> Result<Replaced> {
        let dir = &*self.live.dir;
        let (journal, view) = self.live.database.while_still(|_| {
            let journal = JournalReader::open(dir).and_then(|reader| reader.read_all());
            (journal, View::load(dir, Caching::None))
        });
        let keeps_index = unless_damaged(view.and_then(|(view, _)| view.check()))?.is_none()
            || dir.list(INDEX_DIR)?.iter().any(|name| name != "CURRENT" && !is_of_rocksdb(name));
        let keeps_journal = match unless_damaged(journal)? {
            Some(journal) if journal.is_whole && self.commits_to_check.is_none() => {
                journal.copies.map(|copy| matches!(copy, CopyState::Damaged(_)))
            }
            _ => [true; 2],
        };
        Ok(Replaced { keeps_index, keeps_journal })
    }
}

/// Copies a small file to `damaged/`, if it can be read at all.
fn keep_copy(dir: &RepoDir, name: &str) -> Result<()> {
    match std::fs::read(dir.file(name)) {
        Ok(bytes) => dir.write_new(&dir.name_in_damaged(name)?, &bytes),
        Err(_) => Ok(()),
    }
}
