//! Moving objects into tight groups: the versions of one thing together, newest first.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::census::{Census, Lineage};
use super::group::{GroupNo, Packer, Packing};
use crate::error::{Error, Result};
use crate::lock::Mutex;
use crate::object::{Id, Object, ObjectKind};
use crate::progress::{Progress, Unit};

/// One thread packs about this many objects in a row. Its last group may be small.
const JOB_OBJECTS: usize = 2048;
const MAX_THREADS: usize = 8;

/// Objects that are read in the same way, and so are packed in the same way.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Shelf {
    Commits,
    PageVersions,
    DataVersions,
    Pages,
    Data,
}

impl Shelf {
    /// The uncompressed size at which a group is closed, which bounds the work of one read.
    fn limit(self) -> usize {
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

    fn has_versions(self) -> bool {
        matches!(self, Self::PageVersions | Self::DataVersions)
    }
}

pub(super) struct Repack<'a> {
    store: &'a Store,
    census: &'a Census,
    progress: &'a dyn Progress,
    moved: Mutex<Moved>,
}

pub(super) struct Moved {
    /// By position in the inventory: whether the object is in a new group.
    pub done: Vec<bool>,
    pub unreadable: Option<Error>,
}

/// Objects of one shelf, in order, and enough group numbers for them.
struct Job<'a> {
    positions: &'a [u32],
    numbers: Range<u64>,
}

impl<'a> Repack<'a> {
    pub fn new(store: &'a Store, census: &'a Census, progress: &'a dyn Progress) -> Self {
        let moved = Mutex::leaf(Moved { done: vec![false; census.marks.len()], unreadable: None });
        Self { store, census, progress, moved }
    }

    /// Moves the objects at these positions of the inventory. One that cannot be read stays.
    pub fn run(&self, mut positions: Vec<u32>) -> Result<()> {
        self.progress.stage("Repacking", Unit::Items, Some(positions.len() as u64));
        positions.sort_unstable_by_key(|at| (self.shelf(*at), self.census.marks[*at as usize]));
        let jobs = Mutex::leaf(self.jobs(&positions).into_iter());
        let next = || jobs.lock().next();
        let work = || {
            let outcome = std::iter::from_fn(next).try_for_each(|job| self.pack(job));
            outcome.inspect_err(|_| *jobs.lock() = Vec::new().into_iter())
        };
        // Threads of its own, since snapshots must not queue behind these jobs in a shared pool.
        let threads = std::thread::available_parallelism().map_or(1, |n| n.get().min(MAX_THREADS));
        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
            let stopped = |_| Err(Error::failed("a thread that was repacking has failed"));
            threads.into_iter().try_for_each(|thread| thread.join().unwrap_or_else(stopped))
        })
    }

    pub fn finish(self) -> Moved {
        self.moved.into_inner()
    }

    fn lineage(&self, position: u32) -> Option<Lineage> {
        self.census.marks[position as usize].map(|mark| mark.lineage)
    }

    fn shelf(&self, position: u32) -> Shelf {
        let lineage = self.lineage(position);
        let is_versioned = lineage.is_some_and(|lineage| self.census.is_versioned(lineage));
        match (self.census.inventory.is_chunk(position as usize), is_versioned) {
            _ if lineage == Some(Lineage::COMMITS) => Shelf::Commits,
            (false, true) => Shelf::PageVersions,
            (true, true) => Shelf::DataVersions,
            (false, false) => Shelf::Pages,
            (true, false) => Shelf::Data,
        }
    }

    /// Cuts between lineages. Each job has its own run of numbers, so that they follow the order.
    fn jobs<'p>(&self, positions: &'p [u32]) -> Vec<Job<'p>> {
        let mut count = 0;
        let together = |a: &u32, b: &u32| {
            count += 1;
            let most =
                if self.lineage(*a) == self.lineage(*b) { 8 * JOB_OBJECTS } else { JOB_OBJECTS };
            if count >= most || self.shelf(*a) != self.shelf(*b) {
                count = 0;
            }
            count > 0
        };
        let job = |positions: &'p [u32]| {
            let first = self.store.shared.next_group.fetch_add(positions.len() as u64, Relaxed);
            Job { positions, numbers: first..first + positions.len() as u64 }
        };
        positions.chunk_by(together).map(job).collect()
    }

    fn pack(&self, Job { mut positions, numbers }: Job) -> Result<()> {
        for number in numbers.map(GroupNo) {
            let Some(&first) = positions.first() else { break };
            let shelf = self.shelf(first);
            let mut packer = Packer::new(shelf.has_versions());
            let (mut members, mut taken) = (Vec::<(Id, ObjectKind)>::new(), Vec::new());
            while let Some((&position, rest)) = positions.split_first() {
                // A lineage that is split stores its bytes twice, so it starts with room to spare.
                let is_new =
                    taken.last().is_some_and(|last| self.lineage(*last) != self.lineage(position));
                if packer.size() >= shelf.limit() >> u32::from(is_new && shelf.has_versions()) {
                    break;
                }
                if let Some((id, object)) = self.read(position) {
                    packer.add(&object);
                    members.push((id, object.kind));
                    taken.push(position);
                }
                positions = rest;
            }
            let Some(&last) = taken.last() else { continue };
            let is_full =
                packer.size() >= shelf.limit() && self.lineage(first) == self.lineage(last);
            let packing = if is_full { Packing::Full } else { Packing::Tight };
            self.store.shared.write_group(
                number,
                &packer.finish(shelf.zstd_level())?,
                &members,
                packing,
            )?;
            taken.iter().for_each(|position| self.moved.lock().done[*position as usize] = true);
            self.progress.advance(taken.len() as u64)?;
        }
        Ok(())
    }

    fn read(&self, position: u32) -> Option<(Id, Object)> {
        let (shared, (id, place)) =
            (&self.store.shared, self.census.inventory.rows[position as usize]);
        match shared.group(place.group).and_then(|group| shared.member(group.as_deref(), id, place))
        {
            Ok(object) => Some((id, object)),
            Err(error) => {
                self.moved.lock().unreadable =
                    Some(error.during(format!("cannot read object {id}")));
                None
            }
        }
    }
}
