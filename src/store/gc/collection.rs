//! The protocol of a collection, in steps of which any may be the last.
//!
//! First the garbage leaves the index, so that no writer can come to rely on it. Then what is in
//! use moves to new groups, and only then are the groups that it has left deleted. So at every
//! moment, each object that is in use has a row, and each row has its group.
//!
//! RocksDB logs all writes in one order, and a power cut keeps a prefix of them. So it leaves a
//! state that a kill could have left a little earlier. Nothing records how far a collection got:
//! the next one finds the rest from the index and the summaries.

use rocksdb::WriteBatch;

use super::mark::{LiveSet, Roots, mark};
use super::reclaim::{Thoroughness, reclaim};
use super::repack::repack;
use super::scrub;
use super::select::{OldGroup, groups_to_replace};
use super::writers::Sparing;
use crate::error::{Error, ErrorKind, Result};
use crate::progress::Progress;
use crate::store::database::{Durability, Family};
use crate::store::index::GroupNo;
use crate::store::maintenance::MaintenanceLock;
use crate::store::open::Store;
use crate::store::shared::{INDEX_ROW_BYTES, LAST_RESERVE_BYTES, Shared};
use crate::store::tables::Table;

/// Writers wait while this many rows are deleted.
const ROWS_PER_BATCH: usize = 4096;
/// Unless repacking would leave this much free, the garbage is freed before it as well as after.
const HEADROOM_BYTES: u64 = 64 << 20;

/// A collection that has begun. It removes nothing that is put, or asked after with
/// [`Store::contains`], from now on.
pub(crate) struct Collection<'a> {
    store: &'a Store,
    sparing: Sparing<'a>,
    /// The groups from this one on were written after the collection began, and are left alone.
    horizon: GroupNo,
}

/// What a collection did, or would do.
#[derive(Default)]
pub(crate) struct Collected {
    pub garbage_objects: usize,
    /// An estimate of the disk space that the garbage takes. Only a forecast makes one.
    pub garbage_bytes: u64,
    pub repacked_objects: usize,
    /// Why some objects could not be moved. They stay where they are.
    pub unreadable: Option<Error>,
}

/// Begins a collection. Its roots must be read after this has returned.
pub(crate) fn begin_collection<'a>(
    maintenance: &'a MaintenanceLock,
    progress: &dyn Progress,
) -> Result<Collection<'a>> {
    let store = maintenance.store;
    // Step 1. Sparing starts before the wait does, so each writer is either waited for, or has
    // all that it puts spared.
    let sparing = store.shared.writers.start_sparing();
    // So does the horizon. A lower number was taken by a writer that is waited for, and so after
    // the wait no group can appear below it.
    let horizon = store.shared.next_group_number();
    // Step 2. What the earlier writers rely on is not known until they have written their
    // references. The caller then reads those as roots.
    store.shared.writers.wait_for_current(progress)?;
    Ok(Collection { store, sparing, horizon })
}

impl Collection<'_> {
    /// Says what `run` would do, and changes nothing.
    pub fn forecast(self, roots: &Roots, progress: &dyn Progress) -> Result<Collected> {
        let shared = &*self.store.shared;
        let live = self.mark(roots, progress)?;
        let groups = groups_to_replace(shared, &live, self.horizon)?;
        let garbage_objects = self.garbage(&live).len();
        let mut garbage_bytes = garbage_objects as u64 * INDEX_ROW_BYTES as u64;
        for group in &groups {
            progress.advance(0)?;
            garbage_bytes += dead_bytes(shared, group, &live);
        }
        let repacked_objects = groups.iter().map(|group| group.live.len()).sum();
        Ok(Collected { garbage_objects, garbage_bytes, repacked_objects, unreadable: None })
    }

    /// Removes what `roots` do not lead to, and repacks the rest where that gains anything.
    pub fn run(self, roots: &Roots, progress: &dyn Progress) -> Result<Collected> {
        let shared = &*self.store.shared;
        // Step 3. This only reads. What a running snapshot reuses without putting it comes from a
        // revision or from its layer, and so is marked.
        let mut live = self.mark(roots, progress)?;
        // Step 4. If this stops halfway, a page of garbage may stay without its children. A writer
        // puts those before the page, so it stores them again.
        let garbage_objects = self.remove_garbage_from_index(&mut live)?;
        // Step 5.
        let groups = groups_to_replace(shared, &live, self.horizon)?;
        // All that the index still has below the horizon is kept, so there is no more to spare.
        drop(self.sparing);

        // Step 6. No row leads to the empty groups. They go first, since that needs no new space.
        let (empty, used): (Vec<&OldGroup>, Vec<&OldGroup>) =
            groups.iter().partition(|group| group.live.is_empty());
        delete_groups(shared, &empty)?;
        let bytes_to_move: u64 = used.iter().map(|group| group.summary.bytes).sum();
        if shared.dir.free_bytes()? < HEADROOM_BYTES + 2 * bytes_to_move {
            reclaim(shared, Thoroughness::Usual, progress)?;
        }

        // Step 7. Each new group is written with the rows that lead to it, while the old copies
        // are still there for any reader that has already looked one up.
        let positions = used.iter().flat_map(|group| &group.live).copied().collect();
        let repacked = repack(shared, &live, positions, progress);

        // Step 8. A group goes only if all that was in use in it has moved. This and the next step
        // also follow a failure, which must not leave two copies on a disk that is filling up.
        let mut emptied = used;
        emptied.retain(|group| group.live.iter().all(|position| repacked.has_moved(*position)));
        delete_groups(shared, &emptied)?;

        // Step 9. This changes files, and no row.
        let must_scrub = scrub::is_requested(shared)?;
        let thoroughness = if must_scrub { Thoroughness::Scrub } else { Thoroughness::Usual };
        let reclaimed = reclaim(shared, thoroughness, progress);
        if let Some(error) = repacked.failure {
            return Err(error);
        }
        let are_files_clean = reclaimed?;
        // A group that stays for an unreadable member may hold garbage too.
        if must_scrub && are_files_clean && repacked.unreadable.is_none() {
            scrub::conclude(shared, live.pinned, progress)?;
        }
        Ok(Collected {
            garbage_objects,
            garbage_bytes: 0,
            repacked_objects: repacked.count(),
            unreadable: repacked.unreadable,
        })
    }

    fn mark(&self, roots: &Roots, progress: &dyn Progress) -> Result<LiveSet> {
        const HINT: &str = "nothing was removed; run `revfs verify`, and repair or forget the \
                            revisions that it names";
        mark(self.store, roots, progress).map_err(|error| match error.kind() {
            ErrorKind::Damage => error.during("cannot tell what is in use").with_hint(HINT),
            _ => error,
        })
    }

    /// The positions of the objects that are not marked, and lie below the horizon.
    fn garbage(&self, live: &LiveSet) -> Vec<u32> {
        let is_garbage = |position: &u32| {
            live.mark_of(*position).is_none()
                && live.inventory.row(*position).place.group < self.horizon
        };
        (0..live.inventory.count() as u32).filter(is_garbage).collect()
    }

    /// Deletes the rows of the garbage, and counts them. What has been spared joins `live` instead.
    fn remove_garbage_from_index(&self, live: &mut LiveSet) -> Result<usize> {
        let shared = &self.store.shared;
        let mut removed = 0;
        for positions in self.garbage(live).chunks(ROWS_PER_BATCH) {
            shared.dir.require_room(LAST_RESERVE_BYTES)?;
            let mut batch = WriteBatch::default();
            // Held over the write. A writer spares an id before it looks for it, so either that is
            // seen here, or the writer does not see the row and stores the object again.
            let spared = self.sparing.lock();
            for &position in positions {
                let id = live.inventory.row(position).id;
                if spared.contains(id) {
                    live.keep(position);
                } else {
                    batch.delete_cf(shared.database.family(Family::Objects)?, id.0);
                }
            }
            removed += batch.len();
            // No sync is needed. Whatever made these objects garbage is earlier in the log, so no
            // power cut can undo that and keep this.
            shared.database.write(batch, Durability::Kill)?;
            drop(spared);
        }
        Ok(removed)
    }
}

/// Deletes groups to which no row of the index leads.
fn delete_groups(shared: &Shared, groups: &[&OldGroup]) -> Result<()> {
    // The new copies must outlast a power cut before the old ones go.
    shared.sync()?;
    for some in groups.chunks(ROWS_PER_BATCH) {
        let mut batch = WriteBatch::default();
        for group in some {
            batch.delete_cf(shared.database.family(Family::Groups)?, group.number.key());
            batch.delete(Table::Groups.key(&group.number.key()));
        }
        shared.dir.require_room(LAST_RESERVE_BYTES)?;
        // If this is lost, the next collection finds the groups empty. A reader that looked an
        // object up before it moved finds the group gone, and looks again.
        shared.database.write(batch, Durability::Kill)?;
        for group in some {
            shared.evict_group(group.number);
        }
    }
    Ok(())
}

/// The share of a group's stored bytes that its garbage takes.
fn dead_bytes(shared: &Shared, old: &OldGroup, live: &LiveSet) -> u64 {
    if old.live.is_empty() {
        return old.summary.bytes;
    }
    if !old.has_dead_members() {
        return 0;
    }
    // A group that cannot be read cannot be repacked either, and frees nothing.
    let Ok(Some(group)) = shared.load_group(old.number) else { return 0 };
    let live_members = old.live.iter().map(|position| live.inventory.row(*position).place.member);
    let live_bytes: u64 = live_members.map(|member| group.member_len(member)).sum();
    let all_bytes: u64 = (0..group.len()).map(|member| group.member_len(member)).sum();
    old.summary.bytes * all_bytes.saturating_sub(live_bytes) / all_bytes.max(1)
}
