//! The protocol of a collection, in steps of which any may be the last.
//!
//! First the garbage leaves the index, so that no writer can come to rely on it. Then what is in
//! use moves to new groups, and only then are the groups that it has left deleted. So at every
//! moment, each object that is in use has a row, and each row has its group.
//!
//! The journal has all writes in one order, and a power cut keeps a prefix of them. So it leaves a
//! state that a kill could have left a little earlier. Nothing records how far a collection got:
//! the next one finds the rest from the index and the summaries.

use std::sync::atomic::Ordering::Relaxed;

use super::mark::{LiveSet, Roots, mark};
use super::reclaim::{Thoroughness, reclaim};
use super::replace::{delete_groups, replace_groups};
use super::scrub::{self, ScrubRequest};
use super::select::{OldGroup, groups_to_replace};
use super::unrecorded::guard_unrecorded;
use super::writers::Sparing;
use crate::error::{Error, ErrorKind, Result};
use crate::progress::{Progress, Unit};
use crate::store::database::rocks::Merging;
use crate::store::disk::room::Purpose;
use crate::store::index::GroupNo;
use crate::store::maintenance::MaintenanceLock;
use crate::store::open::Store;
use crate::store::shared::{INDEX_ROW_BYTES, Shared};
use crate::store::tables::{Batch, Durability, Table};

/// Writers wait while this many rows are deleted. The smallest reserve has room for them.
const ROWS_PER_BATCH: usize = 512;

/// A collection that has begun. It removes nothing that is put, or asked after with
/// [`Store::contains`], from now on.
pub(crate) struct Collection<'a> {
    store: &'a Store,
    sparing: Sparing<'a>,
    /// The groups from this one on were written after the collection began, and are left alone.
    horizon: GroupNo,
    scrub: Option<ScrubRequest>,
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
    // A request that comes later may be for garbage past the horizon, and stays.
    let scrub = scrub::current_request(&store.shared)?;
    // Step 1. Sparing starts before the wait does, so each writer is either waited for, or has
    // all that it puts spared.
    let sparing = store.shared.writers.start_sparing();
    // So does the horizon. A lower number was taken by a writer that is waited for, and so after
    // the wait no group can appear below it.
    let horizon = store.shared.next_group_number();
    // Step 2. What the earlier writers rely on is not known until they have written their
    // references. The caller then reads those as roots.
    store.shared.writers.wait_for_current(progress)?;
    // One that failed may have left groups that have no rows yet.
    store.shared.settle(store.shared.new_groups.epoch())?;
    Ok(Collection { store, sparing, horizon, scrub })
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
        guard_unrecorded(shared, progress)?;
        // Step 3. This only reads. What a running snapshot reuses without putting it comes from a
        // revision or from its layer, and so is marked.
        let mut live = self.mark(roots, progress)?;
        // Step 4. If this stops halfway, a page of garbage may stay without its children. A writer
        // puts those before the page, so it stores them again.
        let garbage_objects = self.remove_garbage_from_index(&mut live, progress)?;
        // Step 5.
        let groups = groups_to_replace(shared, &live, self.horizon)?;
        // All that the index still has below the horizon is kept, so there is no more to spare.
        drop(self.sparing);

        let replaced = replace_groups(shared, &live, groups, progress);

        // Step 9. It also follows a failure, to free what has been gained.
        let thoroughness =
            if self.scrub.is_some() { Thoroughness::Scrub } else { Thoroughness::Usual };
        let reclaimed = reclaim(shared, thoroughness, progress);
        let replaced = replaced?;
        let reclaimed = reclaimed?;
        // Step 10. The journal and the index have the names of what was purged too.
        progress.stage("Merging tables", Unit::Items, None);
        progress.advance(0)?;
        match shared.database.absorb(&shared.database.lock_index(), Merging::Everything) {
            Err(error) if error.is_out_of_room() && self.scrub.is_none() => {
                progress.warn(&format!("the tables are left as they are: {error}"));
            }
            merged => merged?,
        }

        // A group that stays for an unreadable member may hold garbage too.
        let unreadable = replaced.unreadable.or(reclaimed.unreadable);
        if let Some(request) = self.scrub
            && reclaimed.is_clean
            && unreadable.is_none()
        {
            scrub::conclude(shared, request, live.pinned, progress)?;
        }
        Ok(Collected {
            garbage_objects,
            garbage_bytes: 0,
            repacked_objects: replaced.repacked_objects,
            unreadable,
        })
    }

    fn mark(&self, roots: &Roots, progress: &dyn Progress) -> Result<LiveSet> {
        const HINT: &str = "nothing was removed; run `revfs repair`, and then compact again";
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
    ///
    /// Even deleting a row takes room in the journal. So it goes group by group, and when room runs
    /// out the groups that are done with are freed first.
    fn remove_garbage_from_index(
        &self,
        live: &mut LiveSet,
        progress: &dyn Progress,
    ) -> Result<usize> {
        let shared = &self.store.shared;
        let mut garbage = self.garbage(live);
        garbage.sort_by_key(|position| live.inventory.row(*position).place.group);
        let mut removed = 0;
        for positions in garbage.chunks(ROWS_PER_BATCH) {
            removed += match self.remove_rows(live, positions) {
                Err(error) if error.is_out_of_room() => {
                    let reached = live.inventory.row(positions[0]).place.group;
                    let done = groups_to_replace(shared, live, reached)?;
                    let empty = done.iter().filter(|group| group.live.is_empty());
                    delete_groups(shared, &Vec::from_iter(empty.map(|group| group.number)))?;
                    reclaim(shared, Thoroughness::Usual, progress)?;
                    self.remove_rows(live, positions)?
                }
                count => count?,
            };
        }
        Ok(removed)
    }

    fn remove_rows(&self, live: &mut LiveSet, positions: &[u32]) -> Result<usize> {
        let mut batch = Batch::default();
        let mut removed = 0;
        // Held over the write. A writer spares an id before it looks for it, so either that is
        // seen here, or the writer does not see the row and stores the object again.
        let spared = self.sparing.lock();
        for &position in positions {
            let id = live.inventory.row(position).id;
            if !spared.contains(id) {
                batch.delete(Table::Objects, &id.0);
                removed += 1;
            } else if live.mark_of(position).is_none() {
                live.keep(position);
            }
        }
        self.store.has_shrunk.store(true, Relaxed);
        // No sync is needed. Whatever made these objects garbage is earlier in the journal, so no
        // power cut can undo that and keep this.
        self.store.shared.database.write(batch, Durability::Kill, Purpose::Upkeep)?;
        Ok(removed)
    }
}

/// The share of a group's stored bytes that its garbage takes.
fn dead_bytes(shared: &Shared, old: &OldGroup, live: &LiveSet) -> u64 {
    if old.live.is_empty() {
        return old.summary.stored_bytes();
    }
    if !old.has_dead_members() {
        return 0;
    }
    // A group that cannot be read cannot be repacked either, and frees nothing.
    let Ok(Some(group)) = shared.load_group(old.number) else { return 0 };
    let live_members = old.live.iter().map(|position| live.inventory.row(*position).place.member);
    let live_bytes: u64 = live_members.map(|member| group.member_len(member)).sum();
    let all_bytes: u64 = (0..group.len()).map(|member| group.member_len(member)).sum();
    old.summary.stored_bytes() * all_bytes.saturating_sub(live_bytes) / all_bytes.max(1)
}
