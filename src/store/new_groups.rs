//! Groups on their way into the store: appended to a blob file, and then *settled*.
//!
//! Settling syncs the files and only then writes the groups' rows, so no crash leaves a row without
//! its group. Until then the rows are held here, where readers and writers find them too.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::blob::appender::Appender;
use super::blob::file::Side;
use super::blob::record::RecordHeader;
use super::database::open::Database;
use super::disk::room::Purpose;
use super::index::{GroupNo, GroupRows, Packing, Place, Summary};
use super::tables::{Batch, Durability};
use crate::error::{Error, Result};
use crate::lock::{Mutex, Rank};
use crate::object::{Id, ObjectKind};

/// With this many rows held, they are settled even if no file is full.
const MAX_HELD_OBJECTS: usize = 64 << 10;

/// A group in its stored form.
pub(super) struct PackedGroup<'a> {
    pub number: GroupNo,
    pub bytes: &'a [u8],
    pub members: &'a [(Id, ObjectKind)],
    pub packing: Packing,
}

/// Counts the times that groups were lost before they had been settled.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Epoch(u64);

pub(super) struct NewGroups {
    appender: Mutex<Appender>,
    held: Mutex<HeldRows>,
}

#[derive(Default)]
struct HeldRows {
    /// In the order written, since a later row for an object replaces an earlier one.
    groups: Vec<GroupRows>,
    summaries: FxHashMap<GroupNo, Summary>,
    places: FxHashMap<Id, Place>,
    epoch: Epoch,
    /// Why the epoch last changed.
    failure: Option<Error>,
}

impl NewGroups {
    pub fn new(appender: Appender) -> Self {
        Self { appender: Mutex::new(Rank::Blobs, appender), held: Mutex::default() }
    }

    pub fn epoch(&self) -> Epoch {
        self.held.lock().epoch
    }

    /// Fails if any group has been lost since `epoch`.
    pub fn require_none_lost(&self, epoch: Epoch) -> Result<()> {
        let held = self.held.lock();
        match &held.failure {
            Some(error) if held.epoch != epoch => Err(error.clone()),
            _ => Ok(()),
        }
    }

    pub fn place(&self, id: Id) -> Option<Place> {
        self.held.lock().places.get(&id).copied()
    }

    pub fn summary(&self, number: GroupNo) -> Option<Summary> {
        self.held.lock().summaries.get(&number).copied()
    }

    /// Appends a group, twice unless it is all file data. Says whether it is time to settle.
    pub fn add(&self, group: &PackedGroup, purpose: Purpose) -> Result<bool> {
        let PackedGroup { number, bytes, members, packing } = *group;
        let header = RecordHeader::of(number, packing, bytes);
        let is_data = members.iter().all(|(_, kind)| *kind == ObjectKind::Chunk);
        let sides = if is_data { &Side::BOTH[..1] } else { &Side::BOTH[..] };
        let mut summary = Summary {
            members: members.len() as u32,
            bytes: header.len,
            packing,
            copies: [None; 2],
        };
        let mut places = Vec::with_capacity(members.len());
        for (member, (id, kind)) in (0..).zip(members) {
            places
                .push((*id, Place { group: number, member, is_chunk: *kind == ObjectKind::Chunk }));
        }

        let mut appender = self.appender.lock();
        for side in sides {
            summary.set_copy(appender.append(*side, header, bytes, purpose)?);
        }
        let mut held = self.held.lock();
        held.places.extend(places.iter().copied());
        held.summaries.insert(number, summary);
        held.groups.push(GroupRows { number, summary, places });
        Ok(appender.has_full_file() || held.places.len() > MAX_HELD_OBJECTS)
    }

    /// Settles all that has been added, and counts the bytes. If this fails, all of it is lost.
    pub fn settle(&self, database: &Arc<Database>) -> Result<u64> {
        self.settle_locked(&mut self.appender.lock(), database)
    }

    /// Settles, and then runs `then` at a moment when no file is being appended to.
    pub fn seal<T>(&self, database: &Arc<Database>, then: impl FnOnce() -> Result<T>) -> Result<T> {
        let mut appender = self.appender.lock();
        self.settle_locked(&mut appender, database)?;
        appender.close();
        then()
    }

    fn settle_locked(&self, appender: &mut Appender, database: &Arc<Database>) -> Result<u64> {
        let groups = std::mem::take(&mut self.held.lock().groups);
        if groups.is_empty() {
            return Ok(0);
        }
        let mut batch = Batch::default();
        for group in &groups {
            group.add_to(&mut batch);
        }
        let outcome = appender.sync(&mut batch).and_then(|bytes| {
            database.write(batch, Durability::Kill, Purpose::Recording)?;
            Ok(bytes)
        });
        if outcome.is_err() {
            appender.close();
        }
        // Only now, so that a reader finds each row in one place or the other.
        let mut held = self.held.lock();
        held.summaries.clear();
        held.places = FxHashMap::default();
        if let Err(error) = &outcome {
            held.epoch.0 += 1;
            held.failure = Some(error.clone());
        }
        outcome
    }
}
