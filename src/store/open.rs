//! The open store, and reading objects from it. Every object is rehashed before it is used.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::database::{Database, Family};
use super::group::{Group, GroupNo, Place};
use super::maintenance::Writers;
use super::ownership::Loan;
use super::read_ahead::ReadAhead;
use super::writer::Unwritten;
use super::{Cache, Fallback, Hash, RepoDir, RepoLock};
use crate::error::{Context, Error, Result};
use crate::lock::{Mutex, Rank};
use crate::object::{DirId, DirPage, DirRef, Encode, FileRef, Id, Object, ObjectKind, Source};

const GROUP_CACHE_BYTES: usize = 32 << 20;
const PAGE_CACHE_BYTES: usize = 16 << 20;
const STRIPES: usize = 64;

/// A repository's objects and tables. One process has it open at a time.
pub(crate) struct Store {
    // Fields drop in order: the jobs end, the database closes, and only then the lock opens.
    read_ahead: ReadAhead,
    pub(super) fallback: OnceLock<Box<dyn Fallback>>,
    pub(super) maintenance: Mutex<()>,
    pub(super) shared: Arc<Shared>,
    pages: Cache<DirId, Arc<DirPage>>,
    _loan: Option<Loan>,
    _lock: RepoLock,
}

/// The part of the store that background jobs use.
pub(super) struct Shared {
    pub dir: RepoDir,
    pub database: Database,
    pub hash: Hash,
    pub next_group: AtomicU64,
    /// Objects that have been put, and whose groups are not in the database yet.
    pub unwritten: Mutex<FxHashMap<Id, Unwritten>>,
    /// Held by id while an object is checked and added.
    pub putting: [Mutex<()>; STRIPES],
    /// Held by group number while a group is loaded, so that two threads never both do it.
    loading: [Mutex<()>; STRIPES],
    pub groups: Cache<GroupNo, Arc<Group>>,
    pub writers: Writers,
}

impl Store {
    /// Space that new data leaves free, so that deleting, committing and closing still work.
    pub const RESERVE: u64 = 4 << 20;

    pub fn open(dir: RepoDir, lock: RepoLock) -> Result<Self> {
        Self::open_with_hash(dir, lock, Hash::Sha1)
    }

    pub fn open_with_hash(dir: RepoDir, lock: RepoLock, hash: Hash) -> Result<Self> {
        let loan = Loan::take(&dir)?;
        let (database, incident) = Database::open(&dir.path().join("db"))
            .context(|| format!("cannot open the repository {}", dir.path().display()))?;
        let shared = Shared {
            next_group: AtomicU64::new(first_unused_group(&database)),
            dir,
            database,
            hash,
            unwritten: Mutex::default(),
            putting: [const { Mutex::new(Rank::Put, ()) }; STRIPES],
            loading: [const { Mutex::new(Rank::Load, ()) }; STRIPES],
            groups: Cache::new(GROUP_CACHE_BYTES),
            writers: Writers::default(),
        };
        let store = Self {
            read_ahead: ReadAhead::default(),
            fallback: OnceLock::new(),
            maintenance: Mutex::new(Rank::Maintenance, ()),
            shared: Arc::new(shared),
            pages: Cache::new(PAGE_CACHE_BYTES),
            _loan: loan,
            _lock: lock,
        };
        incident.inspect(|incident| store.note_incident(incident));
        store.finish_reindexing().context(|| "cannot rebuild the object index")?;
        Ok(store)
    }

    pub fn dir(&self) -> &RepoDir {
        &self.shared.dir
    }

    pub(super) fn database(&self) -> &Database {
        &self.shared.database
    }

    /// Fails if the store could be opened only for reading.
    pub fn require_writable(&self) -> Result<()> {
        self.database().require_writable()
    }

    /// The object, or `None` if the database has no record of it.
    pub(super) fn stored(&self, id: Id) -> Result<Option<Object>> {
        let mut tried = None;
        loop {
            let Some(place) = self.shared.place(id)? else { return Ok(None) };
            let group = self.shared.group(place.group)?;
            // Compacting may have moved the object and deleted its group since the lookup.
            if group.is_none() && tried.replace(place) != Some(place) {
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

    /// The object, if it is anywhere but in the fallback.
    pub(super) fn find(&self, id: Id) -> Result<Option<Object>> {
        if let Some(unwritten) = self.shared.unwritten.lock().get(&id) {
            return Ok(Some(unwritten.object.clone()));
        }
        let stored = self.stored(id).context(|| format!("cannot read object {id}"))?;
        Ok(stored.or_else(|| implicit(id)))
    }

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

impl Shared {
    pub fn place(&self, id: Id) -> Result<Option<Place>> {
        let index = self.database.family(Family::Objects)?;
        self.database.rocks.get_cf(index, id.0)?.map(Place::from_bytes).transpose()
    }

    pub fn group(&self, number: GroupNo) -> Result<Option<Arc<Group>>> {
        if let Some(group) = self.groups.get(&number) {
            return Ok(Some(group));
        }
        let _loading = self.loading[number.0 as usize % STRIPES].lock();
        if let Some(group) = self.groups.get(&number) {
            return Ok(Some(group));
        }
        let group = self.load_group(number)?.map(Arc::new);
        Ok(group.inspect(|group| self.groups.insert(number, group.clone(), group.weight())))
    }

    /// Reads a group from the database, whether or not it is cached.
    pub fn load_group(&self, number: GroupNo) -> Result<Option<Group>> {
        let groups = self.database.family(Family::Groups)?;
        let stored = self.database.rocks.get_pinned_cf(groups, number.key())?;
        stored.map(|stored| Group::unpack(&stored)).transpose()
    }

    /// The object `id`, which the index says is at `place` in `group`.
    pub fn member(&self, group: Option<&Group>, id: Id, place: Place) -> Result<Object> {
        let group = group.ok_or_else(|| Error::damage("its group is missing"))?;
        let is_right = |(found, object): &(Id, Object)| {
            *found == id && (object.kind == ObjectKind::Chunk) == place.is_chunk
        };
        let member = group.member(place.member, self.hash).filter(is_right);
        member
            .map(|(_, object)| object)
            .ok_or_else(|| Error::damage("its bytes do not match its id"))
    }
}

impl Source for Store {
    fn object(&self, id: Id) -> Result<Object> {
        match self.find(id)? {
            Some(object) => Ok(object),
            None => self.fetch(id)?.ok_or_else(|| missing(id)),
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
pub(super) fn implicit(id: Id) -> Option<Object> {
    let known: [(Id, ObjectKind, &[u8]); 2] = [
        (FileRef::empty().id.0, ObjectKind::Chunk, &[]),
        (DirRef::empty().id.0, ObjectKind::DirPage, &[0, 0]),
    ];
    let (_, kind, payload) = known.into_iter().find(|known| known.0 == id)?;
    Some(Object { kind, payload: Bytes::from_static(payload) })
}

fn first_unused_group(database: &Database) -> u64 {
    let last = || {
        let mut cursor = database.rocks.raw_iterator_cf(database.family(Family::Groups)?);
        cursor.seek_to_last();
        cursor.status()?;
        cursor.key().map_or(Ok(GroupNo(0)), GroupNo::from_key)
    };
    // If the last group is damaged, the clock gives a number above any in use.
    last().map_or_else(|_: Error| crate::object::Time::now().as_nanos() as u64, |last| last.0 + 1)
}
