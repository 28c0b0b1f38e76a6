//! The part of the store that background jobs use too: the tables, and the groups.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::blob::appender::{Appender, FileNumbers, reserve_for};
use super::blob::file::BlobFile;
use super::cache::Cache;
use super::database::open::Database;
use super::disk::dir::RepoDir;
use super::disk::room::{Claim, Purpose, Room};
use super::format_1;
use super::gc::scrub::ScrubRequests;
use super::gc::writers::LiveWriters;
use super::group::Group;
use super::hash::Hash;
use super::index::{GroupNo, Packing, Place, Summary};
use super::new_groups::{Epoch, NewGroups, PackedGroup};
use super::tables::{Batch, Durability, Table};
use super::unwritten::Unwritten;
use crate::error::{Error, ErrorKind, Result};
use crate::lock::{Mutex, MutexGuard, Rank};
use crate::object::{Encode, Id, Object, ObjectKind, Time};
use crate::progress::{NoProgress, Progress};

/// About what an object's row in the index takes.
pub(super) const INDEX_ROW_BYTES: usize = 32;

const GROUP_CACHE_BYTES: usize = 32 << 20;
/// How many locks the ids share, and the groups.
const STRIPES: usize = 64;

/// What a process may do with the repository.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    /// It has no lock, or not for long, so another process may change the files under it.
    Reading,
    Writing,
}

/// All of it may be used from any thread.
pub(super) struct Shared {
    pub dir: Arc<RepoDir>,
    pub room: Arc<Room>,
    pub database: Arc<Database>,
    pub access: Access,
    pub hash: Hash,
    pub unwritten: Unwritten,
    pub writers: LiveWriters,
    pub scrub_requests: ScrubRequests,
    pub new_groups: NewGroups,
    pub file_numbers: Arc<FileNumbers>,
    /// In a dry run of a repair, the groups that would have been written.
    pub unsaved_groups: Mutex<FxHashMap<GroupNo, Bytes>>,
    /// Set when an object in the index could not be read, until a backup takes that up.
    pub has_met_damage: AtomicBool,
    is_prepared: AtomicBool,
    /// The reserve for the blob files, and their bytes.
    reserve: Mutex<(Claim, u64)>,
    next_group: Arc<AtomicU64>,
    /// Held by id while an object is checked and added.
    putting: [Mutex<()>; STRIPES],
    /// Held by group number while a group is loaded, so that two threads never both do it.
    loading: [Mutex<()>; STRIPES],
    groups: Cache<GroupNo, Arc<Group>>,
}

/// Opening.
impl Shared {
    pub fn new(
        dir: Arc<RepoDir>,
        room: Arc<Room>,
        database: Arc<Database>,
        access: Access,
        hash: Hash,
    ) -> Self {
        let last_group = database.scan(Table::Groups, &[]).backward().next().transpose();
        let next_group = match last_group
            .and_then(|row| row.map(|(key, _)| GroupNo::from_key(&key)).transpose())
        {
            Ok(last) => last.map_or(1, |last| last.0 + 1),
            // The tables did not open, so nothing is written before a repair has counted again.
            Err(_) if database.view().is_err() => 1,
            // If the last row is damaged, the clock gives a number above any in use.
            Err(_) => Time::now().as_nanos() as u64,
        };
        let file_numbers = Arc::default();
        Self {
            new_groups: NewGroups::new(Appender::new(&dir, &room, &file_numbers)),
            reserve: Mutex::new(Rank::Blobs, (Claim::new(&room), 0)),
            dir,
            room,
            database,
            access,
            hash,
            unwritten: Unwritten::default(),
            writers: LiveWriters::default(),
            scrub_requests: ScrubRequests::default(),
            file_numbers,
            unsaved_groups: Mutex::default(),
            has_met_damage: AtomicBool::new(false),
            is_prepared: AtomicBool::new(false),
            next_group: Arc::new(AtomicU64::new(next_group)),
            putting: [const { Mutex::new(Rank::Put, ()) }; STRIPES],
            loading: [const { Mutex::new(Rank::Load, ()) }; STRIPES],
            groups: Cache::new(GROUP_CACHE_BYTES),
        }
    }

    /// The same files under other tables. The two never give out the same number.
    pub fn with_draft(&self, draft: Arc<Database>) -> Self {
        Self {
            new_groups: NewGroups::new(self.appender()),
            file_numbers: self.file_numbers.clone(),
            next_group: self.next_group.clone(),
            is_prepared: AtomicBool::new(true),
            ..Self::new(self.dir.clone(), self.room.clone(), draft, Access::Writing, self.hash)
        }
    }

    /// Does what must precede the first write, which for format 1 is the upgrade.
    pub fn prepare_for_writing(&self, progress: &dyn Progress) -> Result<()> {
        if self.is_prepared.load(Relaxed) {
            return Ok(());
        }
        if self.access == Access::Reading {
            return Err(Error::failed("this command has the repository open only for reading"));
        }
        format_1::upgrade::upgrade(self, progress)?;
        self.count_files()?;
        self.is_prepared.store(true, Relaxed);
        Ok(())
    }

    /// Fits the reserve to the blob files that there are.
    pub fn count_files(&self) -> Result<()> {
        let files = self.files()?;
        if let Some((last, _)) = files.last() {
            self.file_numbers.skip_to(&self.dir, last.number + 1)?;
        }
        let (claim, bytes) = &mut *self.reserve.lock();
        *bytes = files.iter().map(|(_, len)| len).sum();
        claim.set(reserve_for(*bytes));
        Ok(())
    }

    /// Forgets all that has been read from the files.
    pub fn empty_caches(&self) {
        self.groups.clear();
        self.dir.close_cached();
    }
}

/// Reading.
impl Shared {
    /// The object's row in the index.
    pub fn place(&self, id: Id) -> Result<Option<Place>> {
        if let Some(place) = self.new_groups.place(id) {
            return Ok(Some(place));
        }
        self.database.get(Table::Objects, &id.0)?.map(Place::from_bytes).transpose()
    }

    pub fn summary(&self, number: GroupNo) -> Result<Option<Summary>> {
        if let Some(summary) = self.new_groups.summary(number) {
            return Ok(Some(summary));
        }
        self.database.get(Table::Groups, &number.key())?.map(Summary::from_bytes).transpose()
    }

    /// The summaries of all groups that have been settled, in the order of their numbers.
    pub fn summaries(&self) -> impl Iterator<Item = Result<(GroupNo, Summary)>> + use<> {
        self.database.scan(Table::Groups, &[]).map(|row| {
            let (key, summary) = row?;
            Ok((GroupNo::from_key(&key)?, Summary::from_bytes(summary)?))
        })
    }

    /// The blob files that there should be, in order, each with the length that it should have.
    pub fn files(&self) -> Result<Vec<(BlobFile, u64)>> {
        let decode =
            |(key, len): (Vec<u8>, Vec<u8>)| Ok((BlobFile::from_key(&key)?, u64::from_bytes(len)?));
        self.database.scan(Table::Files, &[]).map(|row| decode(row?)).collect()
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

    /// Reads and checks one chunk without the rest of its group, which a reader that jumps about will not
    /// want. `None` if the group is cached or compressed, or after any failure, which loading it then explains.
    pub fn chunk_alone(&self, id: Id, place: Place) -> Option<Object> {
        if self.groups.get(&place.group).is_some() {
            return None;
        }
        let summary = self.summary(place.group).ok()?.filter(|it| it.packing == Packing::Plain)?;
        let location = summary.locations().next()?;
        let head = location
            .read_part(&self.dir, 0..Group::table_bytes(summary.members).min(summary.bytes))
            .ok()?;
        let range =
            Group::member_range(head, place.member).filter(|range| range.end <= summary.bytes)?;
        let payload = location.read_part(&self.dir, range).ok()?;
        (self.hash.of(ObjectKind::Chunk, &payload) == id)
            .then_some(Object { kind: ObjectKind::Chunk, payload })
    }

    /// Reads a group from the disk, whether or not it is cached.
    pub fn load_group(&self, number: GroupNo) -> Result<Option<Group>> {
        let mut current = self.summary(number)?;
        while let Some(summary) = current {
            let error = match self.read_group(number, &summary) {
                Ok(stored) => return Group::unpack(stored).map(Some),
                Err(error) => error,
            };
            // A collection may have moved it since the lookup. That changes the row first.
            current = self.summary(number)?;
            if current == Some(summary) {
                return Err(error);
            }
        }
        Ok(None)
    }

    /// The stored form of a group, from a copy that is whole if it has two.
    pub fn read_group(&self, number: GroupNo, summary: &Summary) -> Result<Bytes> {
        match summary.copies {
            // Each member is checked against its id, so damage costs only those that it hits.
            [Some(only), None] | [None, Some(only)] => only.read(&self.dir, summary.bytes),
            [Some(first), Some(second)] => {
                let is_damage = |error: &Error| error.kind() == ErrorKind::Damage;
                match first.read_checked(&self.dir, summary.bytes) {
                    Err(error) if is_damage(&error) => {}
                    read => return read,
                }
                match second.read_checked(&self.dir, summary.bytes) {
                    Err(error) if is_damage(&error) => first.read(&self.dir, summary.bytes),
                    read => read,
                }
            }
            [None, None] => {
                let unsaved = self.unsaved_groups.lock().get(&number).cloned();
                unsaved
                    .map_or_else(|| format_1::open::read_group(&self.database.view()?, number), Ok)
            }
        }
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
}

/// Writing.
impl Shared {
    /// Keeps other threads from putting an object with this id.
    pub fn lock_id(&self, id: Id) -> MutexGuard<'_, ()> {
        self.putting[usize::from(id.0[0]) % STRIPES].lock()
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

    /// Has all later numbers come after this one.
    pub fn skip_group_number(&self, number: GroupNo) {
        self.next_group.fetch_max(number.0 + 1, Relaxed);
    }

    /// One with files of its own, for a job that writes its own rows.
    pub fn appender(&self) -> Appender {
        Appender::new(&self.dir, &self.room, &self.file_numbers)
    }

    /// Writes a group, whose members can be read at once. `settle` makes that last.
    pub fn write_group(&self, group: &PackedGroup, purpose: Purpose) -> Result<()> {
        self.prepare_for_writing(&NoProgress)?;
        if purpose == Purpose::Growth {
            self.room.require(group.bytes.len() as u64)?;
        }
        if self.new_groups.add(group, purpose)? {
            self.settle(self.new_groups.epoch())?;
        }
        Ok(())
    }

    /// Makes the groups that have been written durable, and gives them their rows. Fails if any that
    /// was written since `epoch` has been lost.
    pub fn settle(&self, epoch: Epoch) -> Result<()> {
        let new_bytes = self.new_groups.settle(&self.database)?;
        if new_bytes > 0 {
            let (claim, bytes) = &mut *self.reserve.lock();
            *bytes += new_bytes;
            claim.raise_to(reserve_for(*bytes));
        }
        self.new_groups.require_none_lost(epoch)
    }

    /// Settles, and ends the files that are being written. Returns the lowest number that a file
    /// can have which is appended to from now on.
    pub fn seal_files(&self) -> Result<u64> {
        self.new_groups.seal(&self.database, || self.file_numbers.peek(&self.dir))
    }

    pub fn write_rows(&self, batch: Batch, durability: Durability) -> Result<()> {
        self.prepare_for_writing(&NoProgress)?;
        self.database.write(batch, durability, Purpose::Recording)
    }

    /// Makes all changes of the tables so far survive a power cut.
    pub fn sync(&self) -> Result<()> {
        self.write_rows(Batch::default(), Durability::PowerLoss)
    }

    /// Leaves the files so that the next start is quick, and a full disk can be freed.
    pub fn close(&self) -> Result<()> {
        if !self.is_prepared.load(Relaxed) {
            return Ok(());
        }
        // What a command that failed has stored is kept, so that its next run has less to do.
        let settled = self.settle(self.new_groups.epoch());
        if self.database.has_written() {
            // The next write of new data insists on it.
            _ = self.room.fill();
        }
        self.database.close().and(settled)
    }
}
