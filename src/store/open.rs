//! The open store: all that the layers above can ask of it, and the way of a read.
//!
//! Every object that comes from the disk or from a fallback is hashed again before it is used.

use std::fs::File;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::RepoId;
use super::cache::Cache;
use super::database::open::Database;
use super::database::scan::Scan;
use super::disk::dir::RepoDir;
use super::disk::lock::RepoLock;
use super::disk::marker::Marker;
use super::disk::ownership::OwnershipGuard;
use super::disk::room::Room;
use super::fallback::{Fallback, Local};
use super::gc::scrub;
use super::hash::Hash;
use super::maintenance::MaintenanceLock;
use super::read_ahead::ReadAhead;
use super::reload::Reloader;
use super::repair::losses::has_losses;
use super::shared::{Access, Shared};
use super::tables::{Batch, Durability, Table};
use super::writer::Writer;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::lock::{Mutex, Rank};
use crate::object::{
    DirId, DirPage, DirRef, Encode, FileId, FileObject, FilePage, FileRef, Id, Object, ObjectKind,
    Source,
};
use crate::progress::{NoProgress, Progress};

const PAGE_CACHE_BYTES: usize = 16 << 20;
/// The pages of 1 GiB of data take about half of it.
const FILE_PAGE_CACHE_BYTES: usize = 4 << 20;

/// A repository's objects and tables, for any number of threads. Opening it changes no file.
pub(crate) struct Store {
    // Fields drop in order: the jobs end, the files close, and only then the lock opens.
    read_ahead: ReadAhead,
    fallback: OnceLock<Box<dyn Fallback>>,
    pub(super) maintenance: Mutex<()>,
    pub(super) shared: Arc<Shared>,
    pages: Cache<DirId, Arc<DirPage>>,
    file_pages: Cache<FileId, Arc<FilePage>>,
    reloader: Option<Reloader>,
    /// Set once a collection may have removed objects that a reader here still wants.
    pub(super) has_shrunk: AtomicBool,
    _holdings: Option<Holdings>,
}

/// What the one process that may write holds.
struct Holdings {
    _ownership: Option<OwnershipGuard>,
    _claim: Option<File>,
    _lock: RepoLock,
}

/// What to do about tables that are too damaged to be opened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfDamaged {
    Fail,
    /// Give a store that is good only for a repair.
    Open,
}

/// Opening.
impl Store {
    /// With no lock, the store is only read. It then shows the tables as they are now, and another
    /// process may change the repository once this has returned.
    pub fn open(dir: RepoDir, lock: Option<RepoLock>, if_damaged: IfDamaged) -> Result<Self> {
        Self::open_with_hash(dir, lock, if_damaged, Hash::Sha1)
    }

    pub fn open_with_hash(
        dir: RepoDir,
        lock: Option<RepoLock>,
        if_damaged: IfDamaged,
        hash: Hash,
    ) -> Result<Self> {
        let dir = Arc::new(dir);
        dir.reread_marker();
        let holdings = match lock {
            Some(lock) => {
                let ownership = OwnershipGuard::take(&dir)?;
                Some(Holdings { _ownership: ownership, _claim: lock.claim(&dir), _lock: lock })
            }
            None => None,
        };
        let access = if holdings.is_some() { Access::Writing } else { Access::Reading };
        let reloader = holdings.is_none().then(|| Reloader::new(&dir));
        let room = Room::new(dir.clone());
        let database = match Database::open(&dir, &room) {
            Err(error) if error.kind() == ErrorKind::Damage && if_damaged == IfDamaged::Open => {
                Database::unavailable(&dir, &room, error)
            }
            opened => {
                opened.context(|| format!("cannot open the repository {}", dir.path().display()))?
            }
        };
        let mut store = Self::over(Shared::new(dir, room, database, access, hash));
        store.reloader = reloader;
        store._holdings = holdings;
        Ok(store)
    }

    pub(super) fn over(shared: Shared) -> Self {
        Self {
            read_ahead: ReadAhead::default(),
            fallback: OnceLock::new(),
            maintenance: Mutex::new(Rank::Maintenance, ()),
            shared: Arc::new(shared),
            pages: Cache::new(PAGE_CACHE_BYTES),
            file_pages: Cache::new(FILE_PAGE_CACHE_BYTES),
            reloader: None,
            has_shrunk: AtomicBool::new(false),
            _holdings: None,
        }
    }

    pub fn dir(&self) -> &Arc<RepoDir> {
        &self.shared.dir
    }

    pub fn room(&self) -> &Arc<Room> {
        &self.shared.room
    }

    /// The bytes in the blob files.
    pub fn blob_bytes(&self) -> Result<u64> {
        Ok(self.shared.files()?.iter().map(|(_, len)| len).sum())
    }

    /// Whether it was opened with no lock, for a command that changes nothing.
    pub fn is_read_only(&self) -> bool {
        self.shared.access == Access::Reading
    }

    /// Why the tables could not be opened, if they wait for a repair.
    pub fn failure(&self) -> Option<Error> {
        self.shared.database.view().err()
    }

    /// Upgrades an older format, as the first write would, with somebody to watch.
    pub fn prepare_for_writing(&self, progress: &dyn Progress) -> Result<()> {
        self.shared.prepare_for_writing(progress)
    }

    /// Durably makes the repository a replica of the one with this id.
    pub fn set_id(&self, id: RepoId) -> Result<()> {
        self.prepare_for_writing(&NoProgress)?;
        self.dir().write_marker(Marker { id, is_id_provisional: false, ..self.dir().marker() })
    }

    /// Sets the fallback. Only the first call has any effect.
    pub fn set_fallback(&self, fallback: Box<dyn Fallback>) {
        self.fallback.get_or_init(|| fallback);
    }
}

/// Objects. They are read through [`Source`].
impl Store {
    pub fn writer(&self) -> Writer<'_> {
        Writer::new(self)
    }

    /// The store without its fallback.
    pub fn local(&self) -> Local<'_> {
        Local(self)
    }

    /// Whether the object is stored here. It is not read, and what it refers to may be absent.
    ///
    /// If a [`Writer`] was made first, the object stays for as long as that lives.
    pub fn contains(&self, id: Id) -> Result<bool> {
        self.shared.writers.spare(id);
        Ok(implicit(id).is_some() || self.shared.place(id)?.is_some())
    }

    /// Whether all that the object refers to, at any depth, is stored here or in the fallback. It
    /// stays for as long as `writer` lives.
    pub fn has_whole(&self, writer: &Writer, id: Id) -> Result<bool> {
        let mut wanted = vec![id];
        while let Some(id) = wanted.pop() {
            self.shared.writers.spare(id);
            match self.shared.place(id)? {
                Some(place) if place.is_chunk => {}
                Some(_) => wanted.extend(writer.object(id)?.children()?.iter().map(|(_, id)| *id)),
                None if self.may_lack(id) => {}
                None => return Ok(false),
            }
        }
        Ok(true)
    }

    /// Whether an object that is not stored here is no loss.
    pub fn may_lack(&self, id: Id) -> bool {
        implicit(id).is_some() || self.fallback.get().is_some_and(|fallback| fallback.may_have(id))
    }

    /// The object, if it is anywhere but in the fallback.
    pub(super) fn find_local(&self, id: Id) -> Result<Option<Object>> {
        // An object is written before it leaves `unwritten`, so in this order it cannot be missed.
        if let Some(object) = self.shared.unwritten.get(id) {
            return Ok(Some(object));
        }
        loop {
            let found = self.find_in_database(id);
            if let Some(reloader) = &self.reloader
                && found.as_ref().is_err_and(|error| error.kind() == ErrorKind::Damage)
                && reloader.catch_up(&self.shared)?
            {
                self.has_shrunk.store(true, Relaxed);
                continue;
            }
            let stored = found.context(|| format!("cannot read object {id}"))?;
            return Ok(stored.or_else(|| implicit(id)));
        }
    }

    /// The error for an object that is nowhere.
    pub(super) fn missing(&self, id: Id) -> Error {
        // Rows do not go by themselves: a collection deletes them, or a repair that says so.
        if self.has_shrunk.load(Relaxed) && has_losses(&self.shared).is_ok_and(|has| !has) {
            return Error::failed(format!("object {id} has been removed by `compact`"))
                .with_hint("its revision was forgotten while it was being read");
        }
        missing(id)
    }

    /// The object, or `None` if the index has no row for it.
    pub(super) fn find_in_database(&self, id: Id) -> Result<Option<Object>> {
        let found = self.read_by_index(id);
        if found.as_ref().is_err_and(|error| error.kind() == ErrorKind::Damage) {
            self.shared.has_met_damage.store(true, Relaxed);
        }
        found
    }

    fn read_by_index(&self, id: Id) -> Result<Option<Object>> {
        let mut tried = None;
        loop {
            let Some(place) = self.shared.place(id)? else { return Ok(None) };
            if place.is_chunk
                && self.read_ahead.is_jump(place.group)
                && let Some(chunk) = self.shared.chunk_alone(id, place)
            {
                self.read_ahead.follow(&self.shared, place.group, 0);
                return Ok(Some(chunk));
            }
            let group = self.shared.group(place.group)?;
            // A collection may have moved the object and deleted its group since the lookup. It
            // changes the row first, so only a row that leads nowhere twice is damage.
            if group.is_none() && tried != Some(place) {
                tried = Some(place);
                continue;
            }
            let object = self.shared.member(group.as_deref(), id, place)?;
            if place.is_chunk {
                let weight = group.map_or(0, |group| group.weight());
                self.read_ahead.follow(&self.shared, place.group, weight);
            }
            return Ok(Some(object));
        }
    }

    fn find_in_fallback(&self, id: Id) -> Result<Option<Object>> {
        let Some(fallback) = self.fallback.get() else { return Ok(None) };
        let fetched = fallback.fetch(self, id).context(|| format!("cannot fetch object {id}"))?;
        if let Some(object) = &fetched
            && self.shared.hash.of(object.kind, &object.payload) != id
        {
            let message = format!("the fetched copy of object {id} does not match its id");
            return Err(Error::damage(message));
        }
        Ok(fetched)
    }

    /// A decoded page, which is read from `source` unless it is cached.
    pub(super) fn cached_page(&self, source: &dyn Source, id: DirId) -> Result<Arc<DirPage>> {
        if let Some(page) = self.pages.get(&id) {
            return Ok(page);
        }
        let Object { kind, payload } = source.object(id.0)?;
        // The page borrows from its payload, which must not keep a whole group in memory.
        let object = Object { kind, payload: Bytes::copy_from_slice(&payload) };
        let page: Arc<DirPage> = Arc::new(object.decode(ObjectKind::DirPage, id.0)?);
        self.pages.insert(id, page.clone(), page.weight());
        Ok(page)
    }
}

/// Tables.
impl Store {
    pub fn get<T: Encode>(&self, table: Table, key: &[u8]) -> Result<Option<T>> {
        self.get_raw(table, key)?.map(T::from_bytes).transpose()
    }

    pub fn get_raw(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.shared.database.get(table, key)
    }

    /// The rows whose keys start with `prefix`, in order.
    pub fn scan(&self, table: Table, prefix: &[u8]) -> Scan {
        self.shared.database.scan(table, prefix)
    }

    /// It may use the reserve, so that a full disk can still be cleaned up. If it fails, nothing
    /// has changed.
    pub fn write(&self, batch: Batch, durability: Durability) -> Result<()> {
        self.shared.write_rows(batch, durability)
    }

    /// Makes all that has been written or flushed so far survive a power cut.
    pub fn sync(&self) -> Result<()> {
        self.shared.sync()
    }
}

/// Maintenance.
impl Store {
    /// Waits for any other maintenance to end. The caller must not have a [`Writer`].
    pub fn lock_maintenance(&self, progress: &dyn Progress) -> Result<MaintenanceLock<'_>> {
        MaintenanceLock::wait_for(self, &self.maintenance, progress)
    }

    /// Makes the next collection rewrite every file that holds garbage, however little.
    pub fn request_scrub(&self) -> Result<()> {
        scrub::request(&self.shared)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if let Err(error) = self.shared.close() {
            tracing::warn!("the next start has more of the journal to read: {error}");
        }
    }
}

impl Source for Store {
    fn object(&self, id: Id) -> Result<Object> {
        match self.find_local(id)? {
            Some(object) => Ok(object),
            None => self.find_in_fallback(id)?.ok_or_else(|| self.missing(id)),
        }
    }

    fn dir_page(&self, id: DirId) -> Result<Arc<DirPage>> {
        self.cached_page(self, id)
    }

    fn file_object(&self, id: FileId) -> Result<FileObject> {
        if let Some(page) = self.file_pages.get(&id) {
            return Ok(FileObject::Page(page));
        }
        let loaded = FileObject::decode(self.object(id.0)?, id)?;
        if let FileObject::Page(page) = &loaded {
            self.file_pages.insert(id, page.clone(), page.weight());
        }
        Ok(loaded)
    }
}

pub(super) fn missing(id: Id) -> Error {
    Error::damage(format!("object {id} is missing"))
}

/// The empty file and the empty directory, which every repository has without storing them.
fn implicit(id: Id) -> Option<Object> {
    if id == FileRef::empty().id.0 {
        Some(Object { kind: ObjectKind::Chunk, payload: Bytes::new() })
    } else if id == DirRef::empty().id.0 {
        // Level 0, and no items.
        Some(Object { kind: ObjectKind::DirPage, payload: Bytes::from_static(&[0, 0]) })
    } else {
        None
    }
}
