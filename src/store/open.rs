//! The open store: all that the layers above can ask of it, and the way of a read.
//!
//! Every object that comes from the disk or from a fallback is hashed again before it is used.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::cache::Cache;
use super::database::{Database, Durability};
use super::directory::{RepoDir, RepoLock};
use super::fallback::{Fallback, Local};
use super::gc::scrub;
use super::hash::Hash;
use super::incidents::{self, Incident};
use super::maintenance::MaintenanceLock;
use super::ownership::OwnershipGuard;
use super::read_ahead::ReadAhead;
use super::reindex;
use super::shared::{RESERVE_BYTES, Shared};
use super::tables::{Batch, Scan, Table};
use super::writer::Writer;
use crate::error::{Context, Error, Result};
use crate::lock::{Mutex, Rank};
use crate::object::{DirId, DirPage, DirRef, Encode, FileRef, Id, Object, ObjectKind, Source};
use crate::progress::Progress;

const PAGE_CACHE_BYTES: usize = 16 << 20;

/// A repository's objects and tables. One process has it open at a time, with any number of threads.
pub(crate) struct Store {
    // Fields drop in order: the jobs end, the database closes, and only then the lock opens.
    read_ahead: ReadAhead,
    fallback: OnceLock<Box<dyn Fallback>>,
    maintenance: Mutex<()>,
    pub(super) shared: Arc<Shared>,
    pages: Cache<DirId, Arc<DirPage>>,
    _ownership: Option<OwnershipGuard>,
    _lock: RepoLock,
}

/// Opening.
impl Store {
    /// The bytes that new data leaves free, so that deleting, committing and closing still work.
    pub const RESERVE_BYTES: u64 = RESERVE_BYTES;

    pub fn open(dir: RepoDir, lock: RepoLock) -> Result<Self> {
        Self::open_with_hash(dir, lock, Hash::Sha1)
    }

    pub fn open_with_hash(dir: RepoDir, lock: RepoLock, hash: Hash) -> Result<Self> {
        let ownership = OwnershipGuard::take(&dir)?;
        let (database, incident) = Database::open(&dir.path().join("db"))
            .context(|| format!("cannot open the repository {}", dir.path().display()))?;
        let store = Self {
            read_ahead: ReadAhead::default(),
            fallback: OnceLock::new(),
            maintenance: Mutex::new(Rank::Maintenance, ()),
            shared: Arc::new(Shared::new(dir, database, hash)),
            pages: Cache::new(PAGE_CACHE_BYTES),
            _ownership: ownership,
            _lock: lock,
        };
        if let Some(description) = &incident {
            store.note_incident(description);
        }
        reindex::refill_if_emptied(&store.shared).context(|| "cannot rebuild the object index")?;
        Ok(store)
    }

    pub fn dir(&self) -> &RepoDir {
        &self.shared.dir
    }

    /// Fails if the store could be opened only for reading.
    pub fn require_writable(&self) -> Result<()> {
        self.shared.database.require_writable()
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
        let stored = self.find_in_database(id).context(|| format!("cannot read object {id}"))?;
        Ok(stored.or_else(|| implicit(id)))
    }

    /// The object, or `None` if the index has no row for it.
    pub(super) fn find_in_database(&self, id: Id) -> Result<Option<Object>> {
        let mut tried = None;
        loop {
            let Some(place) = self.shared.place(id)? else { return Ok(None) };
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
        self.shared.read_row(table, key)
    }

    /// The rows whose keys start with `prefix`, in order.
    pub fn scan(&self, table: Table, prefix: &[u8]) -> Scan<'_> {
        Scan::new(&self.shared.database, table, prefix)
    }

    /// It may use half of [`Self::RESERVE_BYTES`], so that a full disk can still be cleaned up.
    pub fn write(&self, batch: Batch, durability: Durability) -> Result<()> {
        self.shared.write_rows(batch, durability)
    }

    /// Makes all that has been written so far survive a power cut.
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

    /// Reads every row of every table, and fails if one is damaged.
    pub fn check_tables(&self) -> Result<()> {
        self.shared.database.check_tables()
    }

    /// Records damage that cannot be found again later, for `verify` to report.
    pub fn note_incident(&self, description: &str) {
        incidents::record(&self.shared, description);
    }

    /// The incidents that have not been acknowledged, oldest first.
    pub fn incidents(&self) -> impl Iterator<Item = Result<Incident>> {
        incidents::list(&self.shared)
    }

    /// Deletes the records of these incidents.
    pub fn acknowledge_incidents(&self, incidents: &[Incident]) -> Result<()> {
        incidents::delete(&self.shared, incidents)
    }
}

impl Source for Store {
    fn object(&self, id: Id) -> Result<Object> {
        match self.find_local(id)? {
            Some(object) => Ok(object),
            None => self.find_in_fallback(id)?.ok_or_else(|| missing(id)),
        }
    }

    fn dir_page(&self, id: DirId) -> Result<Arc<DirPage>> {
        self.cached_page(self, id)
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
