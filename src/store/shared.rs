//! The part of the store that background jobs use too: the database, and the groups in it.
//!
//! RocksDB stops taking writes once it meets a full disk. So every write here checks the free space
//! first, and new data leaves [`RESERVE_BYTES`] for the writes that make room.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rocksdb::WriteBatch;

use super::cache::Cache;
use super::database::{Database, Durability, Family};
use super::directory::RepoDir;
use super::gc::writers::LiveWriters;
use super::group::Group;
use super::hash::Hash;
use super::index::{GroupNo, Packing, Place, Summary};
use super::tables::{Batch, Scan, Table};
use super::unwritten::Unwritten;
use crate::error::{Error, Result};
use crate::lock::{Mutex, MutexGuard, Rank};
use crate::object::{Encode, Id, Object, ObjectKind, Time};

/// Space that new data leaves free, so that deleting, committing and closing still work.
pub(super) const RESERVE_BYTES: u64 = 4 << 20;
/// Space that deleting and committing leave free. They may use the other half of the reserve.
pub(super) const LAST_RESERVE_BYTES: u64 = RESERVE_BYTES / 2;
/// About what an object's row in the index takes.
pub(super) const INDEX_ROW_BYTES: usize = 32;
/// Room in a batch for its header, and for a group's key and summary.
const GROUP_ROW_BYTES: usize = 96;

const GROUP_CACHE_BYTES: usize = 32 << 20;
/// How many locks the ids share, and the groups.
const STRIPES: usize = 64;

/// All of it may be used from any thread.
pub(super) struct Shared {
    pub dir: RepoDir,
    pub database: Database,
    pub hash: Hash,
    pub unwritten: Unwritten,
    pub writers: LiveWriters,
    next_group: AtomicU64,
    /// Held by id while an object is checked and added.
    putting: [Mutex<()>; STRIPES],
    /// Held by group number while a group is loaded, so that two threads never both do it.
    loading: [Mutex<()>; STRIPES],
    groups: Cache<GroupNo, Arc<Group>>,
}

impl Shared {
    pub fn new(dir: RepoDir, database: Database, hash: Hash) -> Self {
        let next_group = match last_group(&database) {
            Ok(last) => last.0 + 1,
            // If the last group is damaged, the clock gives a number above any in use.
            Err(_) => Time::now().as_nanos() as u64,
        };
        Self {
            dir,
            database,
            hash,
            unwritten: Unwritten::default(),
            writers: LiveWriters::default(),
            next_group: AtomicU64::new(next_group),
            putting: [const { Mutex::new(Rank::Put, ()) }; STRIPES],
            loading: [const { Mutex::new(Rank::Load, ()) }; STRIPES],
            groups: Cache::new(GROUP_CACHE_BYTES),
        }
    }

    /// Keeps other threads from putting an object with this id.
    pub fn lock_id(&self, id: Id) -> MutexGuard<'_, ()> {
        self.putting[usize::from(id.0[0]) % STRIPES].lock()
    }

    /// The object's row in the index.
    pub fn place(&self, id: Id) -> Result<Option<Place>> {
        let index = self.database.family(Family::Objects)?;
        self.database.rocks.get_cf(index, id.0)?.map(Place::from_bytes).transpose()
    }

    /// A group, through the cache.
    pub fn group(&self, number: GroupNo) -> Result<Option<Arc<Group>>> {
        if let Some(group) = self.groups.get(&number) {
            return Ok(Some(group));
        }
        let _loading = self.loading[number.0 as usize % STRIPES].lock();
        // The thread that had the lock may have loaded this very group.
        if let Some(group) = self.groups.get(&number) {
            return Ok(Some(group));
        }
        let Some(group) = self.load_group(number)? else { return Ok(None) };
        let group = Arc::new(group);
        self.groups.insert(number, group.clone(), group.weight());
        Ok(Some(group))
    }

    /// Reads a group from the database, whether or not it is cached.
    pub fn load_group(&self, number: GroupNo) -> Result<Option<Group>> {
        let groups = self.database.family(Family::Groups)?;
        let stored = self.database.rocks.get_pinned_cf(groups, number.key())?;
        stored.map(|stored| Group::unpack(&stored)).transpose()
    }

    pub fn evict_group(&self, number: GroupNo) {
        self.groups.remove(&number);
    }

    /// The object `id`, which the index says is at `place` in `group`. Its hash is checked.
    pub fn member(&self, group: Option<&Group>, id: Id, place: Place) -> Result<Object> {
        let group = group.ok_or_else(|| Error::damage("its group is missing"))?;
        if let Some((found, object)) = group.member(place.member, self.hash)
            && found == id
            && (object.kind == ObjectKind::Chunk) == place.is_chunk
        {
            return Ok(object);
        }
        Err(Error::damage("its bytes do not match its id"))
    }

    /// The summaries of all groups, in the order of their numbers.
    pub fn summaries(&self) -> impl Iterator<Item = Result<(GroupNo, Summary)>> {
        Scan::new(&self.database, Table::Groups, &[]).map(|row| {
            let (key, summary) = row?;
            Ok((GroupNo::from_key(&key)?, Summary::from_bytes(summary)?))
        })
    }

    /// The lowest number that has not been taken.
    pub fn next_group_number(&self) -> GroupNo {
        GroupNo(self.next_group.load(Relaxed))
    }

    /// Takes consecutive numbers for new groups. Some may be left unused.
    pub fn take_group_numbers(&self, count: u64) -> Range<u64> {
        let first = self.next_group.fetch_add(count, Relaxed);
        first..first + count
    }

    /// Writes a group, and points the index at its members, in one step. So no crash leaves a row
    /// without its group.
    pub fn write_group(
        &self,
        number: GroupNo,
        packed: &[u8],
        members: &[(Id, ObjectKind)],
        packing: Packing,
    ) -> Result<()> {
        // The group is written twice: to the log now, and to a file with all that is unflushed.
        let needed = RESERVE_BYTES + 2 * packed.len() as u64 + self.database.unflushed_bytes()?;
        self.dir.require_room(needed)?;
        let capacity = packed.len() + INDEX_ROW_BYTES * members.len() + GROUP_ROW_BYTES;
        let mut batch = WriteBatch::with_capacity_bytes(capacity);
        batch.put_cf(self.database.family(Family::Groups)?, number.key(), packed);
        let index = self.database.family(Family::Objects)?;
        for (member, (id, kind)) in (0..).zip(members) {
            let is_chunk = *kind == ObjectKind::Chunk;
            batch.put_cf(index, id.0, Place { group: number, member, is_chunk }.to_bytes());
        }
        let summary =
            Summary { members: members.len() as u32, bytes: packed.len() as u64, packing };
        batch.put(Table::Groups.key(&number.key()), summary.to_bytes());
        self.database.write(batch, Durability::Kill)
    }

    pub fn read_row(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.database.rocks.get(table.key(key))?)
    }

    pub fn write_rows(&self, batch: Batch, durability: Durability) -> Result<()> {
        let batch = batch.into_inner();
        self.dir.require_room(LAST_RESERVE_BYTES + 2 * batch.size_in_bytes() as u64)?;
        self.database.write(batch, durability)
    }

    /// Makes all that has been written so far survive a power cut.
    pub fn sync(&self) -> Result<()> {
        self.write_rows(Batch::default(), Durability::PowerLoss)
    }
}

/// The highest number that a stored group has, or 0 if there is none.
fn last_group(database: &Database) -> Result<GroupNo> {
    let mut cursor = database.rocks.raw_iterator_cf(database.family(Family::Groups)?);
    cursor.seek_to_last();
    cursor.status()?;
    match cursor.key() {
        Some(key) => GroupNo::from_key(key),
        None => Ok(GroupNo(0)),
    }
}
