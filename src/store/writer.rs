//! Putting objects: the collision guard, and gathering them into groups.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use rocksdb::WriteBatch;

use super::background::Jobs;
use super::database::Family;
use super::group::{Group, GroupNo, Packer, Packing, Place, QUICK_LEVEL, Summary};
use super::maintenance::Enrolled;
use super::objects::Shared;
use super::{Durability, Store, Table};
use crate::error::{Error, ErrorKind, Result};
use crate::lock::Mutex;
use crate::object::{DirId, DirPage, Encode, Id, MAX_OBJECT, Object, ObjectKind, Sink, Source};

/// A group is closed at these sizes. Pages are read one here and one there, data in runs.
const DATA_GROUP_BYTES: usize = 192 << 10;
const PAGE_GROUP_BYTES: usize = 48 << 10;

/// An object that is readable from memory until its group has been written.
pub(super) struct Unwritten {
    pub object: Object,
    /// Each of these writers stores a copy, so that none has to wait for another.
    writers: Vec<u64>,
}

/// Adds objects to the store. They are readable at once, and safe from a kill after `flush`.
///
/// Keep it until the references to its objects have been written.
pub(crate) struct Writer<'a> {
    store: &'a Store,
    data: Mutex<OpenGroup>,
    pages: Mutex<OpenGroup>,
    jobs: Jobs,
    /// Set when a group could not be written. Nothing that this writer put can be trusted then.
    failure: Arc<Mutex<Option<Error>>>,
    /// Dropped after `jobs`, so a writer counts as alive until its last group is written.
    enrolled: Enrolled<'a>,
}

#[derive(Default)]
struct OpenGroup {
    objects: Vec<(Id, Object)>,
    bytes: usize,
}

impl Store {
    pub fn writer(&self) -> Writer<'_> {
        Writer {
            store: self,
            enrolled: self.shared.writers.enrol(),
            data: Mutex::default(),
            pages: Mutex::default(),
            jobs: Jobs::default(),
            failure: Arc::default(),
        }
    }
}

impl Writer<'_> {
    /// Writes all that was put. The next durable write to the store makes it durable too.
    pub fn flush(&self) -> Result<()> {
        for open in [&self.data, &self.pages] {
            let group = std::mem::take(&mut *open.lock());
            if !group.objects.is_empty() {
                self.close(group)();
            }
        }
        self.jobs.wait();
        self.check()
    }

    fn check(&self) -> Result<()> {
        self.failure.lock().clone().map_or(Ok(()), Err)
    }

    /// Claims the id for this content, and returns the object if this writer has to store it.
    fn claim(&self, id: Id, kind: ObjectKind, payload: &[u8]) -> Result<Option<Object>> {
        let shared = &self.store.shared;
        let require_same = |taken: &Object| {
            if taken.kind == kind && taken.payload == payload {
                return Ok(());
            }
            Err(Error::failed(format!(
                "SHA-1 collision: different content already has the id {id}"
            ))
            .with_hint(
                "both are intact, but one repository cannot hold the two; move this one out",
            ))
        };
        shared.writers.spare(id);
        let _putting = shared.putting[usize::from(id.0[0]) % shared.putting.len()].lock();
        if let Some(unwritten) = shared.unwritten.lock().get_mut(&id) {
            require_same(&unwritten.object)?;
            if unwritten.writers.contains(&self.enrolled.serial) {
                return Ok(None);
            }
            unwritten.writers.push(self.enrolled.serial);
            return Ok(Some(unwritten.object.clone()));
        }
        match self.store.stored(id) {
            Ok(Some(stored)) => return require_same(&stored).map(|()| None),
            Ok(None) => {}
            Err(error) if error.kind() == ErrorKind::Damage => {
                tracing::warn!("replacing the damaged object {id}: {error}");
            }
            Err(error) => return Err(error),
        }
        let object = Object { kind, payload: Bytes::copy_from_slice(payload) };
        let unwritten = Unwritten { object: object.clone(), writers: vec![self.enrolled.serial] };
        shared.unwritten.lock().insert(id, unwritten);
        Ok(Some(object))
    }

    /// Numbers the group, and returns the job that writes it.
    fn close(&self, group: OpenGroup) -> impl FnOnce() + Send + 'static {
        let (shared, failure, serial) =
            (self.store.shared.clone(), self.failure.clone(), self.enrolled.serial);
        let number = GroupNo(shared.next_group.fetch_add(1, Relaxed));
        move || {
            if let Err(error) = shared.write_quickly(number, &group.objects) {
                *failure.lock() = Some(error);
            }
            shared.release(serial, &group);
        }
    }
}

impl Shared {
    fn write_quickly(&self, number: GroupNo, objects: &[(Id, Object)]) -> Result<()> {
        let mut packer = Packer::new(false);
        objects.iter().for_each(|(_, object)| packer.add(object));
        let packed = packer.finish(QUICK_LEVEL)?;
        let packing =
            if Group::is_incompressible(&packed) { Packing::Plain } else { Packing::Quick };
        let members: Vec<_> = objects.iter().map(|(id, object)| (*id, object.kind)).collect();
        self.write_group(number, &packed, &members, packing)
    }

    /// Writes a group, and points the index at its members, in one step.
    pub fn write_group(
        &self,
        number: GroupNo,
        packed: &[u8],
        members: &[(Id, ObjectKind)],
        packing: Packing,
    ) -> Result<()> {
        // RocksDB stops taking writes once it meets a full disk, so it is never allowed to.
        let needed = Store::RESERVE + 2 * packed.len() as u64 + self.database.unflushed_bytes()?;
        self.dir.require_room(needed)?;
        let mut batch = WriteBatch::with_capacity_bytes(packed.len() + 32 * members.len() + 96);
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

    fn release(&self, writer: u64, group: &OpenGroup) {
        let mut unwritten = self.unwritten.lock();
        for (id, _) in &group.objects {
            if let Some(object) = unwritten.get_mut(id) {
                object.writers.retain(|other| *other != writer);
                if object.writers.is_empty() {
                    unwritten.remove(id);
                }
            }
        }
    }
}

impl Sink for Writer<'_> {
    fn put(&self, kind: ObjectKind, payload: &[u8]) -> Result<Id> {
        if payload.len() > MAX_OBJECT {
            return Err(Error::failed(format!(
                "a {kind:?} is over the limit of {MAX_OBJECT} bytes"
            )));
        }
        let id = self.store.shared.hash.of(kind, payload);
        let Some(object) = self.claim(id, kind, payload)? else { return Ok(id) };
        let (mut open, limit) = match kind {
            ObjectKind::Chunk => (self.data.lock(), DATA_GROUP_BYTES),
            _ => (self.pages.lock(), PAGE_GROUP_BYTES),
        };
        open.objects.push((id, object));
        open.bytes += payload.len() + 32;
        if open.bytes >= limit {
            let job = self.close(std::mem::take(&mut *open));
            drop(open);
            // When the other cores are busy this one compresses too, which also bounds memory.
            if let Some(job) = self.jobs.offer(3, job) {
                job();
            }
            self.check()?;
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

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        for open in [&self.data, &self.pages] {
            let group = std::mem::take(&mut *open.lock());
            self.store.shared.release(self.enrolled.serial, &group);
        }
    }
}
