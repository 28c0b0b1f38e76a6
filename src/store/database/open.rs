//! The open tables, and the ways in which they and their files change.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::absorb::{Absorber, HEAVY_BYTES, IndexLock, NOTICEABLE_BYTES};
use super::changes::Changes;
use super::rocks::{Caching, Family, Merging, Rocks, write_changes};
use super::scan::Scan;
use super::view::View;
use super::{INDEX_DIR, NEW_INDEX_DIR};
use crate::error::{Error, Result};
use crate::lock::{Mutex, Rank};
use crate::store::disk::dir::RepoDir;
use crate::store::disk::marker::Format;
use crate::store::disk::room::{Purpose, Room};
use crate::store::format_1;
use crate::store::journal::read::JournalReader;
use crate::store::journal::record::Position;
use crate::store::journal::write::{Journal, JournalContents, NewJournal};
use crate::store::tables::{Batch, Durability, Table};

/// The index takes about this part of the weight of the changes that it absorbs.
const STORED_SHARE: u64 = 3;

/// Any thread may use it.
pub(in crate::store) struct Database {
    dir: Arc<RepoDir>,
    room: Arc<Room>,
    index_path: PathBuf,
    /// An error if the tables could not be opened, and wait for a repair.
    view: Mutex<Result<View>>,
    /// Held over a write, so that the journal and the view get the changes in one order.
    backing: Mutex<Backing>,
    absorber: Arc<Absorber>,
}

/// Where writes go.
enum Backing {
    Journal(Journal),
    /// To the index alone, which is being built. It will say that it stands here.
    Draft(Position),
    /// Nowhere, for this reason.
    None(Error),
}

/// Which of the files that a new index replaces are kept in `damaged/`.
#[derive(Clone, Copy, Default)]
pub(in crate::store) struct Replaced {
    pub keeps_index: bool,
    pub keeps_journal: [bool; 2],
}

/// Opening.
impl Database {
    /// It changes no file.
    pub fn open(dir: &Arc<RepoDir>, room: &Arc<Room>) -> Result<Arc<Self>> {
        let (view, backing) = load(dir)?;
        Ok(Self::new(dir, room, dir.file(INDEX_DIR), Ok(view), backing))
    }

    /// Tables that fail every read and write with `error`, until an index is installed.
    pub fn unavailable(dir: &Arc<RepoDir>, room: &Arc<Room>, error: Error) -> Arc<Self> {
        Self::new(dir, room, dir.file(INDEX_DIR), Err(error.clone()), Backing::None(error))
    }

    /// Empty tables in a new index at `path`, which have no journal.
    pub fn draft(dir: &Arc<RepoDir>, room: &Arc<Room>, path: &Path) -> Result<Arc<Self>> {
        let start = Position::default();
        write_changes(path, None, start, &Changes::default(), Merging::AsNeeded)?;
        let view = View::of(Rocks::open(path, Format::Two, Caching::Shared)?);
        Ok(Self::new(dir, room, path.to_owned(), Ok(view), Backing::Draft(start)))
    }

    fn new(
        dir: &Arc<RepoDir>,
        room: &Arc<Room>,
        index_path: PathBuf,
        view: Result<View>,
        backing: Backing,
    ) -> Arc<Self> {
        Arc::new(Self {
            dir: dir.clone(),
            room: room.clone(),
            index_path,
            view: Mutex::leaf(view),
            backing: Mutex::new(Rank::Journal, backing),
            absorber: Arc::default(),
        })
    }

    /// Shows what is on the disk now. It is for a process that does not write.
    pub fn reload(&self) -> Result<()> {
        self.dir.reread_marker();
        let (view, _) = load(&self.dir)?;
        self.set_view(view);
        Ok(())
    }

    /// Leaves the files so that the next start is quick. It writes only if this process has.
    pub fn close(&self) -> Result<()> {
        let lock = self.lock_index();
        if !self.has_written() {
            return Ok(());
        }
        if self.view()?.changes.weight() > NOTICEABLE_BYTES {
            return self.absorb(&lock, Merging::AsNeeded);
        }
        self.write_to_backing(Batch::default(), Durability::PowerLoss, Purpose::Recording).map(drop)
    }

    pub fn has_written(&self) -> bool {
        matches!(&*self.backing.lock(), Backing::Journal(journal) if journal.is_open())
    }

    /// Runs `read` while no change is written. It is told where the journal should end.
    pub fn while_still<T>(&self, read: impl FnOnce(Option<Position>) -> T) -> T {
        match &*self.backing.lock() {
            Backing::Journal(journal) => read(Some(journal.end())),
            Backing::Draft(_) | Backing::None(_) => read(None),
        }
    }

    pub fn is_draft(&self) -> bool {
        matches!(*self.backing.lock(), Backing::Draft(_))
    }

    fn set_view(&self, view: View) {
        let old = std::mem::replace(&mut *self.view.lock(), Ok(view));
        // Closing the old one takes a while, in which readers need not wait.
        drop(old);
    }
}

/// Reading and writing.
impl Database {
    pub fn view(&self) -> Result<View> {
        self.view.lock().clone()
    }

    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let key = table.key(key);
        let rocks = match &*self.view.lock() {
            Ok(view) => match view.changes.rows_of(table).get(&key[..]) {
                Some(changed) => return Ok(changed.value.as_deref().map(<[u8]>::to_vec)),
                None => view.rocks.clone(),
            },
            Err(error) => return Err(error.clone()),
        };
        let (family, key) = Family::of(&key);
        rocks.get(family, key)
    }

    /// The rows whose keys start with `prefix`, in order.
    pub fn scan(&self, table: Table, prefix: &[u8]) -> Scan {
        Scan::new(self.view(), table, prefix)
    }

    /// If this fails, nothing has changed.
    pub fn write(
        self: &Arc<Self>,
        batch: Batch,
        durability: Durability,
        purpose: Purpose,
    ) -> Result<()> {
        let weight = self.write_to_backing(batch, durability, purpose)?;
        if weight >= HEAVY_BYTES {
            self.absorber.keep_up(self, weight);
        }
        Ok(())
    }

    /// Returns the weight of the changes.
    fn write_to_backing(
        &self,
        batch: Batch,
        durability: Durability,
        purpose: Purpose,
    ) -> Result<u64> {
        let bytes = batch.into_bytes();
        let rows = Batch::decode(bytes.clone())?;
        let mut backing = self.backing.lock();
        match &mut *backing {
            Backing::Journal(journal) => {
                self.room.spend(purpose, 2 * bytes.len() as u64, || {
                    self.append(journal, &bytes, durability)
                })?
            }
            Backing::Draft(_) => {}
            Backing::None(reason) => return Err(reason.clone()),
        }
        let mut view = self.view.lock();
        let changes = &mut view.as_mut().map_err(|error| error.clone())?.changes;
        changes.apply(rows);
        Ok(changes.weight())
    }

    fn append(&self, journal: &mut Journal, batch: &[u8], durability: Durability) -> Result<()> {
        if !journal.prepare(&self.dir)? {
            self.replace_journal(journal)?;
            journal.prepare(&self.dir)?;
        }
        journal.append(batch, durability)
    }

    /// Writes the journal anew from what is in the index and in memory.
    fn replace_journal(&self, journal: &mut Journal) -> Result<()> {
        let new = write_journal(&self.dir, &self.view()?, journal.end())?;
        let (installed, outcome) = new.install(journal.is_damaged());
        *journal = installed;
        outcome
    }
}

/// The index's files.
impl Database {
    pub fn lock_index(&self) -> IndexLock {
        self.absorber.lock()
    }

    /// Writes the changes into the index, and shortens the journal if that is long.
    pub fn absorb(&self, _: &IndexLock, merging: Merging) -> Result<()> {
        let mut backing = self.backing.lock();
        let position = match &mut *backing {
            // The index must never be ahead of what a power cut leaves of the journal.
            Backing::Journal(journal) => {
                self.append(journal, &[], Durability::PowerLoss)?;
                journal.end()
            }
            Backing::Draft(position) => *position,
            Backing::None(reason) => return Err(reason.clone()),
        };
        let absorbed = self.view()?;
        drop(backing);

        // RocksDB would fill the disk before it gave up.
        let needed = absorbed.changes.weight() / STORED_SHARE;
        if self.dir.free_bytes()? < needed {
            return Err(self.room.explain(nix::errno::Errno::ENOSPC.into(), needed));
        }
        let from = absorbed.rocks.position()?;
        write_changes(&self.index_path, Some(from), position, &absorbed.changes, merging)?;
        let rocks = Arc::new(Rocks::open(&self.index_path, Format::Two, Caching::Shared)?);

        let mut backing = self.backing.lock();
        let changes = self.view()?.changes.since(&absorbed.changes);
        self.set_view(View { rocks, changes });
        if let Backing::Journal(journal) = &mut *backing
            && (journal.is_long() || merging == Merging::Everything)
        {
            self.replace_journal(journal)?;
        }
        Ok(())
    }

    /// Makes `draft`, which lies in [`NEW_INDEX_DIR`], the index, with a new journal.
    ///
    /// The draft holds the tables as they were at `drafted_at`, and gets the changes since. `commit`
    /// runs once the files are in place. A crash on the way leaves the new journal with no index
    /// that fits it, which a repair mends.
    pub fn install(
        &self,
        _: &IndexLock,
        draft: &Self,
        drafted_at: Option<&View>,
        replaced: Replaced,
        commit: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let draft_lock = draft.lock_index();
        if draft.view()?.changes.weight() > NOTICEABLE_BYTES {
            // This is the bulk, and writers need not wait for it.
            draft.absorb(&draft_lock, Merging::Everything)?;
        }

        let mut backing = self.backing.lock();
        let mut changes = draft.view()?.changes;
        if let Some(older) = drafted_at {
            for batch in self.view()?.changes.since(&older.changes).batches() {
                changes.apply(Batch::decode(batch.into_bytes())?);
            }
        }
        let position = self.newest_position(&backing).in_next_generation();
        let from = Some(Position::default());
        write_changes(&draft.index_path, from, position, &changes, Merging::AsNeeded)?;
        let view = View::of(Rocks::open(&draft.index_path, Format::Two, Caching::Shared)?);
        let new_journal = write_journal(&self.dir, &view, position)?;

        let (journal, outcome) = new_journal.install(replaced.keeps_journal);
        let outcome = outcome.and_then(|()| self.swap_index(replaced)).and_then(|()| commit());
        if let Err(error) = outcome {
            if matches!(*backing, Backing::Journal(_)) {
                *backing = Backing::None(Error::beyond_opening("a repair has stopped halfway"));
            }
            return Err(error);
        }
        *backing = Backing::Journal(journal);
        self.set_view(view);
        Ok(())
    }

    /// A position that no journal of this repository has passed.
    fn newest_position(&self, backing: &Backing) -> Position {
        // A journal with no header that can be read is about to be replaced, and counts for nothing.
        let on_disk = JournalReader::open(&self.dir).map_or(0, |reader| reader.header.generation);
        let on_disk = Position { generation: on_disk, offset: 0 };
        match backing {
            Backing::Journal(journal) => journal.end().max(on_disk),
            Backing::Draft(_) | Backing::None(_) => on_disk,
        }
    }

    fn swap_index(&self, replaced: Replaced) -> Result<()> {
        const OLD_INDEX_DIR: &str = "index.old";
        if replaced.keeps_index {
            self.dir.set_aside(INDEX_DIR)?;
        } else if self.dir.file(INDEX_DIR).exists() {
            // Not every filesystem deletes a folder whose files are open.
            self.dir.remove_folder(OLD_INDEX_DIR)?;
            self.dir.rename(INDEX_DIR, OLD_INDEX_DIR)?;
            // What stays of it goes the next time.
            _ = self.dir.remove_folder(OLD_INDEX_DIR);
        }
        self.dir.rename(NEW_INDEX_DIR, INDEX_DIR)
    }
}

fn load(dir: &RepoDir) -> Result<(View, Backing)> {
    match dir.marker().format {
        Format::One => {
            let reason = Error::failed("the repository has not been upgraded from format 1");
            Ok((format_1::open::open(dir)?, Backing::None(reason)))
        }
        Format::Two => {
            let (view, reading) = View::load(dir, Caching::Shared)?;
            Ok((view, Backing::Journal(Journal::resume(reading))))
        }
    }
}

fn write_journal<'a>(dir: &'a RepoDir, view: &View, after: Position) -> Result<NewJournal<'a>> {
    let contents = JournalContents {
        builds_on: view.rocks.position()?,
        tables: view.primary_batches(),
        changes: view.changes.batches().map(Batch::into_bytes),
    };
    NewJournal::write(dir, after, contents)
}
