//! Collecting garbage beside running writers, in steps of which any may be the last.
//!
//! First the garbage leaves the index, so that no writer can come to rely on it. Then what is in
//! use moves to new groups, and only then are the groups that it has left deleted.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use rocksdb::WriteBatch;
use rustc_hash::FxHashSet;

use super::census::{Census, Roots};
use super::database::Family;
use super::group::{GroupNo, Packing, Summary};
use super::repack::Repack;
use super::{Batch, Durability, MaintenanceLock, Store, Table};
use crate::error::{Error, Result};
use crate::progress::Progress;

/// Writers wait while this many rows are deleted.
const ROWS_PER_BATCH: usize = 4096;
/// About what an object's row in the index takes on the disk.
const ROW_BYTES: u64 = 32;
/// Unless repacking would leave this much free, the garbage is freed before it as well as after.
const HEADROOM_BYTES: u64 = 64 << 20;
/// Set from a request to scrub until no file can hold anything that has been removed.
const SCRUB: &[u8] = b"scrub";

/// While it lives, nothing that a writer puts can be collected.
pub(crate) struct Collection<'a> {
    store: &'a Store,
    /// The groups from this one on were written after the collection began, and are left alone.
    horizon: GroupNo,
}

/// What a collection did, or would do.
#[derive(Default)]
pub(crate) struct Collected {
    pub garbage_objects: usize,
    /// An estimate of the disk space that the garbage takes.
    pub garbage_bytes: u64,
    pub repacked_objects: usize,
    /// Why some objects could not be moved. They stay where they are.
    pub unreadable: Option<Error>,
}

/// A group from before the collection.
struct OldGroup {
    number: GroupNo,
    summary: Summary,
    /// The positions of the members that are in use.
    live: Vec<u32>,
}

/// Begins a collection. Its roots must be read after this has returned.
pub(crate) fn begin_collection<'a>(
    maintenance: &'a MaintenanceLock,
    progress: &dyn Progress,
) -> Result<Collection<'a>> {
    let shared = &maintenance.store.shared;
    *shared.writers.spared.lock() = Some(FxHashSet::default());
    let collection =
        Collection { store: maintenance.store, horizon: GroupNo(shared.next_group.load(Relaxed)) };
    // What the earlier writers rely on is not known until they have written their references.
    shared.writers.outlast(progress)?;
    Ok(collection)
}

impl Collection<'_> {
    /// Says what `carry_out` would do, and changes nothing.
    pub fn forecast(self, roots: &Roots, progress: &dyn Progress) -> Result<Collected> {
        let census = self.census(roots, progress)?;
        let groups = self.groups_to_replace(&census)?;
        let garbage_objects = self.garbage(&census).len();
        let mut garbage_bytes = garbage_objects as u64 * ROW_BYTES;
        for group in &groups {
            progress.advance(0)?;
            garbage_bytes += self.dead_bytes(group, &census);
        }
        let repacked_objects = groups.iter().map(|group| group.live.len()).sum();
        Ok(Collected { garbage_objects, garbage_bytes, repacked_objects, unreadable: None })
    }

    pub fn carry_out(self, roots: &Roots, progress: &dyn Progress) -> Result<Collected> {
        let store = self.store;
        let mut census = self.census(roots, progress)?;
        let garbage_objects = self.unlist_garbage(&mut census)?;
        let groups = self.groups_to_replace(&census)?;
        drop(self);

        let (empty, used): (Vec<_>, Vec<_>) =
            groups.iter().partition(|group| group.live.is_empty());
        store.delete_groups(empty.iter().map(|group| group.number))?;
        let to_move: u64 = used.iter().map(|group| group.summary.bytes).sum();
        if store.dir().free_bytes()? < HEADROOM_BYTES + 2 * to_move {
            store.reclaim(false, progress)?;
        }
        let repack = Repack::new(store, &census, progress);
        let outcome = repack.run(used.iter().flat_map(|group| &group.live).copied().collect());
        let moved = repack.finish();
        // Also after a failure, which must not leave two copies on a disk that is filling up.
        let vacated =
            used.iter().filter(|group| group.live.iter().all(|at| moved.done[*at as usize]));
        store.delete_groups(vacated.map(|group| group.number))?;
        let must_scrub = store.get_raw(Table::State, SCRUB)?.is_some();
        let is_clean = store.reclaim(must_scrub, progress);
        outcome?;
        if is_clean? && must_scrub && moved.unreadable.is_none() {
            store.conclude_scrub(census.pinned, progress)?;
        }
        let repacked_objects = moved.done.iter().filter(|done| **done).count();
        Ok(Collected {
            garbage_objects,
            garbage_bytes: 0,
            repacked_objects,
            unreadable: moved.unreadable,
        })
    }

    fn census(&self, roots: &Roots, progress: &dyn Progress) -> Result<Census> {
        Census::take(self.store, roots, progress).map_err(|error| match error.kind() {
            crate::error::ErrorKind::Damage => error.during("cannot tell what is in use").with_hint(
                "nothing was removed; run `revfs verify`, and repair or forget the revisions that it names",
            ),
            _ => error,
        })
    }

    fn garbage(&self, census: &Census) -> Vec<usize> {
        let is_garbage = |at: &usize| {
            census.marks[*at].is_none() && census.inventory.rows[*at].1.group < self.horizon
        };
        (0..census.inventory.count()).filter(is_garbage).collect()
    }

    /// Takes the garbage out of the index, less what writers have put meanwhile, and counts it.
    fn unlist_garbage(&self, census: &mut Census) -> Result<usize> {
        let (database, mut count) = (self.store.database(), 0);
        for positions in self.garbage(census).chunks(ROWS_PER_BATCH) {
            self.store.dir().require_room(Store::RESERVE / 2)?;
            let mut batch = WriteBatch::default();
            // Held over the write, so a writer either is seen here or does not see the row.
            let spared = self.store.shared.writers.spared.lock();
            for &position in positions {
                let id = census.inventory.rows[position].0;
                if spared.as_ref().is_some_and(|spared| spared.contains(&id)) {
                    census.revive(position);
                } else {
                    batch.delete_cf(database.family(Family::Objects)?, id.0);
                }
            }
            count += batch.len();
            database.write(batch, Durability::Kill)?;
        }
        Ok(count)
    }

    /// The groups that hold garbage or are packed loosely, and those with versions of the same things.
    fn groups_to_replace(&self, census: &Census) -> Result<Vec<OldGroup>> {
        let mut members = census.inventory.by_group();
        let mut summaries: BTreeMap<_, _> = self.store.summaries().collect::<Result<_>>()?;
        for number in members.keys() {
            summaries.entry(*number).or_insert(Summary {
                members: 0,
                bytes: 0,
                packing: Packing::Quick,
            });
        }
        let old = summaries.range(..self.horizon).map(|(&number, &summary)| {
            let mut live = members.remove(&number).unwrap_or_default();
            live.retain(|position| census.marks[*position as usize].is_some());
            OldGroup { number, summary, live }
        });
        let versioned = |group: &OldGroup| -> Vec<_> {
            let marks = group.live.iter().filter_map(|position| census.marks[*position as usize]);
            marks.map(|mark| mark.lineage).filter(|lineage| census.is_versioned(*lineage)).collect()
        };
        let is_loose = |group: &OldGroup| match group.summary.packing {
            Packing::Quick => true,
            Packing::Plain => !versioned(group).is_empty(),
            Packing::Tight | Packing::Full => false,
        };
        let (mut replaced, good): (Vec<_>, Vec<_>) = old.partition(|group| {
            is_loose(group) || group.live.len() != group.summary.members as usize
        });
        let grown: FxHashSet<_> =
            replaced.iter().filter(|group| is_loose(group)).flat_map(versioned).collect();
        replaced.extend(good.into_iter().filter(|group| {
            group.summary.packing != Packing::Full
                && versioned(group).iter().any(|l| grown.contains(l))
        }));
        Ok(replaced)
    }

    /// The share of a group's bytes that its garbage takes.
    fn dead_bytes(&self, old: &OldGroup, census: &Census) -> u64 {
        if old.live.is_empty() {
            return old.summary.bytes;
        }
        let is_whole = old.live.len() == old.summary.members as usize;
        let loaded = (!is_whole).then(|| self.store.shared.load_group(old.number));
        let Some(Ok(Some(group))) = loaded else { return 0 };
        let member = |position: &u32| census.inventory.rows[*position as usize].1.member;
        let live: u64 = old.live.iter().map(|position| group.member_len(member(position))).sum();
        let all: u64 = (0..group.len()).map(|member| group.member_len(member)).sum();
        old.summary.bytes * all.saturating_sub(live) / all.max(1)
    }
}

impl Drop for Collection<'_> {
    fn drop(&mut self) {
        *self.store.shared.writers.spared.lock() = None;
    }
}

impl Store {
    /// Makes the next collection rewrite every file that holds garbage, however little.
    pub fn request_scrub(&self) -> Result<()> {
        let mut batch = Batch::default();
        batch.put(Table::State, SCRUB, &[]);
        self.write(batch, Durability::Kill)
    }

    fn delete_groups(&self, numbers: impl Iterator<Item = GroupNo>) -> Result<()> {
        // The new copies must outlast a power cut before the old ones go.
        self.sync()?;
        for some in numbers.collect::<Vec<_>>().chunks(ROWS_PER_BATCH) {
            let mut batch = WriteBatch::default();
            for number in some {
                batch.delete_cf(self.database().family(Family::Groups)?, number.key());
                batch.delete(Table::Groups.key(&number.key()));
            }
            self.dir().require_room(Self::RESERVE / 2)?;
            self.database().write(batch, Durability::Kill)?;
            some.iter().for_each(|number| self.shared.groups.remove(number));
        }
        Ok(())
    }

    fn conclude_scrub(&self, pinned: u32, progress: &dyn Progress) -> Result<()> {
        if pinned > 0 {
            progress.warn(
                "some data that is in no revision is still open or in work/, and has been kept; \
                 if it has to go, close or delete it and compact again",
            );
            return Ok(());
        }
        let mut batch = Batch::default();
        batch.delete(Table::State, SCRUB);
        self.write(batch, Durability::Kill)
    }
}
