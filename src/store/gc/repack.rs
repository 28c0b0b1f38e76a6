//! Moving objects into tight groups: the versions of one thing together, newest first.
//!
//! It only adds groups and points rows at them, a group at a time. So wherever it stops, each
//! object's row leads to its old copy or to its new one, and both are there.

use std::num::NonZero;
use std::ops::Range;
use std::{thread, vec};

use super::mark::{Lineage, LiveSet};
use crate::error::{Error, Result};
use crate::lock::Mutex;
use crate::object::{Id, Object, ObjectKind};
use crate::progress::{Progress, Unit};
use crate::store::disk::room::Purpose;
use crate::store::group::{GroupLayout, Packer};
use crate::store::index::{GroupNo, Packing};
use crate::store::inventory::IndexRow;
use crate::store::new_groups::PackedGroup;
use crate::store::shared::Shared;

/// One thread packs about this many objects in a row. Its last group may be small.
const JOB_OBJECTS: usize = 2048;
/// A job that has this many objects ends even in the middle of a lineage.
const MAX_JOB_OBJECTS: usize = 8 * JOB_OBJECTS;
const MAX_THREADS: usize = 8;

/// Objects that are read in the same way, and so are packed in the same way.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ObjectClass {
    Commits,
    PageVersions,
    DataVersions,
    Pages,
    Data,
}

impl ObjectClass {
    /// The uncompressed size at which a group is closed, which bounds the work of one read.
    fn group_bytes(self) -> usize {
        match self {
            Self::Pages => 64 << 10,
            Self::Commits | Self::PageVersions => 128 << 10,
            Self::Data => 256 << 10,
            Self::DataVersions => 512 << 10,
        }
    }

    /// The bulk of a backup has one version, and the highest levels would take hours over it.
    fn zstd_level(self) -> i32 {
        if self == Self::Data { 9 } else { 17 }
    }

    fn layout(self) -> GroupLayout {
        match self {
            Self::PageVersions | Self::DataVersions => GroupLayout::Woven,
            Self::Commits | Self::Pages | Self::Data => GroupLayout::Concatenated,
        }
    }
}

/// How far repacking got.
pub(super) struct Repacked {
    /// By position in the inventory: whether the object's row leads to a new group.
    moved: Vec<bool>,
    /// Why some objects were passed over.
    pub unreadable: Option<Error>,
    /// Why it stopped before the end.
    pub failure: Option<Error>,
}

impl Repacked {
    pub fn has_moved(&self, position: u32) -> bool {
        self.moved[position as usize]
    }

    pub fn count(&self) -> usize {
        self.moved.iter().filter(|has_moved| **has_moved).count()
    }
}

/// Moves the objects at these positions of the inventory. One that cannot be read stays.
pub(super) fn repack(
    shared: &Shared,
    live: &LiveSet,
    positions: Vec<u32>,
    progress: &dyn Progress,
) -> Repacked {
    let moved = vec![false; live.inventory.count()];
    let repacked = Mutex::leaf(Repacked { moved, unreadable: None, failure: None });
    let repacker = Repacker { shared, live, progress, repacked };
    let failure = repacker.run(positions).err();
    Repacked { failure, ..repacker.repacked.into_inner() }
}

/// What the threads share.
struct Repacker<'a> {
    shared: &'a Shared,
    live: &'a LiveSet,
    progress: &'a dyn Progress,
    repacked: Mutex<Repacked>,
}

/// Objects of one class, in order, and enough group numbers for each to get a group of its own.
struct RepackJob<'a> {
    positions: &'a [u32],
    numbers: Range<u64>,
}

/// A group that has been filled, and not yet compressed.
struct NewGroup {
    packer: Packer,
    members: Vec<(Id, ObjectKind)>,
    /// Of the members, in the inventory.
    positions: Vec<u32>,
}

impl Repacker<'_> {
    fn run(&self, mut positions: Vec<u32>) -> Result<()> {
        self.progress.stage("Repacking", Unit::Items, Some(positions.len() as u64));
        positions.sort_unstable_by_key(|at| (self.class_of(*at), self.live.mark_of(*at)));
        let queue = Mutex::leaf(self.split_into_jobs(&positions).into_iter());
        // Threads of its own, since snapshots must not queue behind these jobs in a shared pool.
        // If the cores cannot be counted, one thread will do.
        let count = thread::available_parallelism().map_or(1, NonZero::get).min(MAX_THREADS);
        thread::scope(|scope| {
            let threads: Vec<_> = (0..count).map(|_| scope.spawn(|| self.work(&queue))).collect();
            for thread in threads {
                match thread.join() {
                    Ok(outcome) => outcome?,
                    Err(_) => return Err(Error::failed("a thread that was repacking has failed")),
                }
            }
            Ok(())
        })
    }

    /// Does jobs until there are none. After a failure, no thread starts another.
    fn work(&self, queue: &Mutex<vec::IntoIter<RepackJob>>) -> Result<()> {
        loop {
            let Some(job) = queue.lock().next() else { return Ok(()) };
            if let Err(error) = self.pack(job) {
                *queue.lock() = vec::IntoIter::default();
                return Err(error);
            }
        }
    }

    fn class_of(&self, position: u32) -> ObjectClass {
        let lineage = self.live.lineage_of(position);
        if lineage == Some(Lineage::COMMITS) {
            return ObjectClass::Commits;
        }
        let is_versioned = lineage.is_some_and(|lineage| self.live.is_versioned(lineage));
        let is_chunk = self.live.inventory.row(position).place.is_chunk;
        match (is_chunk, is_versioned) {
            (false, true) => ObjectClass::PageVersions,
            (true, true) => ObjectClass::DataVersions,
            (false, false) => ObjectClass::Pages,
            (true, false) => ObjectClass::Data,
        }
    }

    fn is_same_lineage(&self, a: u32, b: u32) -> bool {
        self.live.lineage_of(a) == self.live.lineage_of(b)
    }

    /// Each job takes its numbers now, so that the groups follow the order of the objects
    /// whichever thread is first. All of them are past the collection's horizon.
    fn split_into_jobs<'p>(&self, mut positions: &'p [u32]) -> Vec<RepackJob<'p>> {
        let mut jobs = Vec::new();
        while !positions.is_empty() {
            let (first, rest) = positions.split_at(self.first_job_len(positions));
            let numbers = self.shared.take_group_numbers(first.len() as u64);
            jobs.push(RepackJob { positions: first, numbers });
            positions = rest;
        }
        jobs
    }

    /// A job ends with its class, and otherwise between two lineages if it can.
    fn first_job_len(&self, positions: &[u32]) -> usize {
        for len in 1..positions.len() {
            let last = positions[len - 1];
            let next = positions[len];
            let limit =
                if self.is_same_lineage(last, next) { MAX_JOB_OBJECTS } else { JOB_OBJECTS };
            if len >= limit || self.class_of(last) != self.class_of(next) {
                return len;
            }
        }
        positions.len()
    }

    fn pack(&self, job: RepackJob) -> Result<()> {
        let mut remaining = job.positions;
        for number in job.numbers.map(GroupNo) {
            let Some(&first) = remaining.first() else { break };
            let class = self.class_of(first);
            let group = self.fill_group(class, &mut remaining);
            let Some(&last) = group.positions.last() else { continue };
            let is_full =
                group.packer.size() >= class.group_bytes() && self.is_same_lineage(first, last);
            let packing = if is_full { Packing::Full } else { Packing::Tight };
            let packed = group.packer.finish(class.zstd_level())?;
            // If a writer has stored one of these again meanwhile, either row may win. Both lead to
            // the same bytes, and the next collection removes the other copy.
            let packed = PackedGroup { number, bytes: &packed, members: &group.members, packing };
            self.shared.write_group(&packed, Purpose::Moving)?;
            // Only after the write, since this, once it is settled, is what allows the old groups to
            // be deleted.
            self.note_moved(&group.positions);
            self.progress.advance(group.positions.len() as u64)?;
        }
        Ok(())
    }

    /// Takes objects from the front of `remaining` until a group is large enough.
    fn fill_group(&self, class: ObjectClass, remaining: &mut &[u32]) -> NewGroup {
        let packer = Packer::new(class.layout());
        let mut group = NewGroup { packer, members: Vec::new(), positions: Vec::new() };
        while let Some((&position, rest)) = remaining.split_first() {
            let starts_lineage =
                group.positions.last().is_some_and(|last| !self.is_same_lineage(*last, position));
            // A lineage that is split stores its bytes twice, so it starts with room to spare.
            let limit = if starts_lineage && class.layout() == GroupLayout::Woven {
                class.group_bytes() / 2
            } else {
                class.group_bytes()
            };
            if group.packer.size() >= limit {
                break;
            }
            let row = self.live.inventory.row(position);
            match self.read(row) {
                Ok(object) => {
                    group.packer.add(&object);
                    group.members.push((row.id, object.kind));
                    group.positions.push(position);
                }
                Err(error) => {
                    let error = error.during(format!("cannot read object {}", row.id));
                    self.repacked.lock().unreadable = Some(error);
                }
            }
            *remaining = rest;
        }
        group
    }

    /// The object is checked against its id, so damage is never copied.
    fn read(&self, row: IndexRow) -> Result<Object> {
        let group = self.shared.group(row.place.group)?;
        self.shared.member(group.as_deref(), row.id, row.place)
    }

    fn note_moved(&self, positions: &[u32]) {
        let mut repacked = self.repacked.lock();
        for position in positions {
            repacked.moved[*position as usize] = true;
        }
    }
}
