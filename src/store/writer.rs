//! Putting objects: the collision guard, and gathering them into groups.
//!
//! An object that `put` has returned is stored, or this writer will store it. It never
//! relies on a copy that another writer has yet to write, or that a collection is about to remove.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::background::Jobs;
use super::disk::room::Purpose;
use super::fallback::Overflow;
use super::gc::writers::Registration;
use super::group::{Group, GroupLayout, Packer, QUICK_LEVEL};
use super::index::{GroupNo, Packing};
use super::new_groups::{Epoch, PackedGroup};
use super::open::Store;
use super::shared::{INDEX_ROW_BYTES, Shared};
use super::unwritten::PutBefore;
use crate::error::{Error, ErrorKind, Result};
use crate::lock::Mutex;
use crate::object::{DirId, DirPage, Id, MAX_OBJECT, Object, ObjectKind, Sink, Source};

/// A group is closed at these sizes. Pages are read one here and one there, data in runs.
const DATA_GROUP_BYTES: usize = 192 << 10;
const PAGE_GROUP_BYTES: usize = 48 << 10;
/// The groups of one writer that each background thread takes on.
const BACKLOG: usize = 3;

/// Adds objects to the store. They are readable at once, and may be referred to after `flush`.
/// Several threads may share one.
///
/// Keep it until the references to its objects have been written: that is what keeps garbage
/// collection from taking them.
pub(crate) struct Writer<'a> {
    store: &'a Store,
    data: Mutex<OpenGroup>,
    pages: Mutex<OpenGroup>,
    jobs: Jobs,
    added_bytes: AtomicU64,
    overflow: Option<&'a dyn Overflow>,
    /// Set when a group could not be written. Nothing that this writer put can be trusted then.
    failure: Arc<Mutex<Option<Error>>>,
    /// What it relies on may have been written by others, so any of their losses is its own.
    epoch: Epoch,
    /// Dropped after `jobs`, so a writer counts as alive until its last group is written.
    registration: Registration<'a>,
}

#[derive(Default)]
struct OpenGroup {
    objects: Vec<(Id, Object)>,
    /// The payloads, and an index row for each, so that tiny objects fill a group too.
    bytes: usize,
}

impl<'a> Writer<'a> {
    pub(super) fn new(store: &'a Store) -> Self {
        Self {
            store,
            data: Mutex::default(),
            pages: Mutex::default(),
            jobs: Jobs::default(),
            added_bytes: AtomicU64::new(0),
            overflow: None,
            failure: Arc::default(),
            epoch: store.shared.new_groups.epoch(),
            registration: store.shared.writers.register(),
        }
    }

    /// Offers `overflow` each chunk that is not stored. Those that it takes are readable after `flush`.
    pub fn with_overflow(mut self, overflow: Option<&'a dyn Overflow>) -> Self {
        self.overflow = overflow;
        self
    }

    /// Writes all that was put. The next durable write to the store makes it durable too.
    pub fn flush(&self) -> Result<()> {
        for open in [&self.data, &self.pages] {
            let group = std::mem::take(&mut *open.lock());
            if !group.objects.is_empty() {
                let write = self.close(group);
                write();
            }
        }
        self.jobs.wait();
        self.require_no_failure()?;
        if let Some(overflow) = self.overflow {
            overflow.flush()?;
        }
        self.store.shared.settle(self.epoch)
    }

    /// The length, before compression, of the objects that were put and that the store lacked.
    pub fn added_bytes(&self) -> u64 {
        self.added_bytes.load(Relaxed)
    }

    fn require_no_failure(&self) -> Result<()> {
        if self.jobs.has_panicked() {
            return Err(Error::failed("a thread that was writing objects has failed"));
        }
        match &*self.failure.lock() {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }

    /// Claims the id for this content, and returns the object if this writer has to store it.
    fn claim(&self, id: Id, kind: ObjectKind, payload: &[u8]) -> Result<Option<Object>> {
        let shared = &self.store.shared;
        let writer = self.registration.number;
        let require_same = |taken: &Object| {
            if taken.kind == kind && taken.payload == payload { Ok(()) } else { Err(collision(id)) }
        };
        // This comes before the lookup. A collection then either keeps the object, or has already
        // taken it out of the index, so that it is stored again below.
        shared.writers.spare(id);
        // Without this, two different contents with one id could both find it free.
        let _putting = shared.lock_id(id);
        match shared.unwritten.join(id, writer, require_same)? {
            PutBefore::ThisWriter => return Ok(None),
            PutBefore::OtherWriters(object) => return Ok(Some(object)),
            PutBefore::Nobody => {}
        }
        match self.store.find_in_database(id) {
            Ok(Some(stored)) => {
                require_same(&stored)?;
                return Ok(None);
            }
            Ok(None) => {}
            Err(error) if error.kind() == ErrorKind::Damage => {
                tracing::warn!("replacing the damaged object {id}: {error}");
            }
            Err(error) => return Err(error),
        }
        let object = Object { kind, payload: Bytes::copy_from_slice(payload) };
        shared.unwritten.insert(id, writer, object.clone());
        Ok(Some(object))
    }

    /// Numbers the group, and returns the job that writes it.
    fn close(&self, group: OpenGroup) -> impl FnOnce() + Send + 'static {
        let shared = self.store.shared.clone();
        let failure = self.failure.clone();
        let writer = self.registration.number;
        // Here and not in the job, so that the numbers follow the order of the puts.
        let number = GroupNo(shared.take_group_numbers(1).start);
        move || {
            if let Err(error) = pack_and_write(&shared, number, &group.objects) {
                *failure.lock() = Some(error);
            }
            // Only now, so that a reader finds each object in one place or the other.
            shared.unwritten.release(writer, &group.objects);
        }
    }
}

fn pack_and_write(shared: &Shared, number: GroupNo, objects: &[(Id, Object)]) -> Result<()> {
    let mut packer = Packer::new(GroupLayout::Concatenated);
    for (_, object) in objects {
        packer.add(object);
    }
    let packed = packer.finish(QUICK_LEVEL)?;
    let packing = if Group::is_incompressible(&packed) { Packing::Plain } else { Packing::Quick };
    let members: Vec<_> = objects.iter().map(|(id, object)| (*id, object.kind)).collect();
    // Pages may use the reserve, so that a deletion can be committed on a full disk.
    let is_data = members.iter().any(|(_, kind)| *kind == ObjectKind::Chunk);
    let purpose = if is_data { Purpose::Growth } else { Purpose::Upkeep };
    shared.write_group(&PackedGroup { number, bytes: &packed, members: &members, packing }, purpose)
}

fn collision(id: Id) -> Error {
    Error::failed(format!("SHA-1 collision: different content already has the id {id}"))
        .with_hint("both are intact, but one repository cannot hold the two; move this one out")
}

impl Sink for Writer<'_> {
    fn put(&self, kind: ObjectKind, payload: &[u8]) -> Result<Id> {
        if payload.len() > MAX_OBJECT {
            let message = format!("a {kind:?} is over the limit of {MAX_OBJECT} bytes");
            return Err(Error::failed(message));
        }
        let id = self.store.shared.hash.of(kind, payload);
        if let Some(overflow) = self.overflow.filter(|_| kind == ObjectKind::Chunk)
            && !self.store.contains(id)?
            && overflow.take(id, payload)?
        {
            self.added_bytes.fetch_add(payload.len() as u64, Relaxed);
            return Ok(id);
        }
        let Some(object) = self.claim(id, kind, payload)? else { return Ok(id) };
        self.added_bytes.fetch_add(payload.len() as u64, Relaxed);
        let (mut open, limit) = match kind {
            ObjectKind::Chunk => (self.data.lock(), DATA_GROUP_BYTES),
            _ => (self.pages.lock(), PAGE_GROUP_BYTES),
        };
        open.objects.push((id, object));
        open.bytes += payload.len() + INDEX_ROW_BYTES;
        if open.bytes >= limit {
            let write = self.close(std::mem::take(&mut *open));
            drop(open);
            // When the other cores are busy this one compresses too, which also bounds memory.
            if let Some(write) = self.jobs.offer(BACKLOG, write) {
                write();
            }
            self.require_no_failure()?;
        }
        Ok(id)
    }
}

impl Source for Writer<'_> {
    fn object(&self, id: Id) -> Result<Object> {
        self.store.object(id)
    }

    fn dir_page(&self, id: DirId) -> Result<Arc<DirPage>> {
        self.store.dir_page(id)
    }
}

/// What was put and not flushed is given up.
impl Drop for Writer<'_> {
    fn drop(&mut self) {
        for open in [self.data.get_mut(), self.pages.get_mut()] {
            self.store.shared.unwritten.release(self.registration.number, &open.objects);
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::object::{ObjectKind, Sink};
    use crate::store::testing::ScratchStore;

    #[test]
    fn a_panic_in_the_background_fails_the_flush() {
        let scratch = ScratchStore::new();
        let writer = scratch.store.writer();
        writer.put(ObjectKind::Chunk, b"data").unwrap();
        writer.flush().unwrap();

        assert!(writer.jobs.offer(1, || panic!("this panic is the point of the test")).is_none());
        let failure = writer.flush().unwrap_err();
        assert_eq!(failure.to_string(), "a thread that was writing objects has failed");
    }
}
