//! Replacing the chosen groups, in as many rounds as the room on the disk calls for.

use std::cmp::Reverse;

use indicatif::HumanBytes;

use super::mark::LiveSet;
use super::reclaim::{Thoroughness, reclaim};
use super::repack::repack;
use super::select::OldGroup;
use crate::error::{Error, Result};
use crate::progress::Progress;
use crate::store::disk::room::Purpose;
use crate::store::index::GroupNo;
use crate::store::shared::Shared;
use crate::store::tables::{Batch, Durability, Table};

/// Each batch deletes the rows of this many groups.
const GROUPS_PER_BATCH: usize = 1024;
/// A round needs this many times the size of its groups: for their copies, which may come out a
/// little larger, for the rows, and to begin emptying the old files.
const ROOM_FACTOR: u64 = 2;
/// Groups with no garbage are not worth rounds of less than this, as each rewrites whole files.
const MIN_TIDYING_BYTES: u64 = 64 << 20;

/// What came of it.
#[derive(Default)]
pub(super) struct Replacement {
    pub repacked_objects: usize,
    /// Why some objects could not be moved. They stay where they are.
    pub unreadable: Option<Error>,
}

/// Steps 6 to 8. The room of the last round is left for the caller to reclaim.
pub(super) fn replace_groups(
    shared: &Shared,
    live: &LiveSet,
    groups: Vec<OldGroup>,
    progress: &dyn Progress,
) -> Result<Replacement> {
    // Step 6. No row leads to the empty groups. They go first, since that needs no new room.
    let (empty, mut groups): (Vec<_>, Vec<_>) =
        groups.into_iter().partition(|group| group.live.is_empty());
    delete_groups(shared, &Vec::from_iter(empty.iter().map(|group| group.number)))?;
    // From the ends of the files, where a round's room comes back with no further copying.
    groups.sort_by_key(|group| (!group.has_dead_members(), Reverse(group.summary.copies)));

    let mut replacement = Replacement::default();
    let mut remaining = &groups[..];
    while !remaining.is_empty() {
        let total = stored_bytes(remaining);
        let mut budget = budget_for(shared, total)?;
        if budget < total {
            reclaim(shared, Thoroughness::Usual, progress)?;
            budget = budget_for(shared, total)?;
        }
        if budget < stored_bytes(&remaining[..1]) {
            reclaim(shared, Thoroughness::Scrub, progress)?;
            budget = budget_for(shared, total)?;
        }
        if !remaining[0].has_dead_members() && budget < total.min(MIN_TIDYING_BYTES) {
            let needed = HumanBytes(ROOM_FACTOR * total.min(MIN_TIDYING_BYTES));
            progress
                .warn(&format!("packing the rest tightly needs {needed} free, and is left out"));
            break;
        }
        let (round, rest) = remaining.split_at(round_len(remaining, budget));
        replace_round(shared, live, round, &mut replacement, progress)?;
        remaining = rest;
    }
    Ok(replacement)
}

fn stored_bytes(groups: &[OldGroup]) -> u64 {
    groups.iter().map(|group| group.summary.stored_bytes()).sum()
}

/// How much of `total` one round can take on.
fn budget_for(shared: &Shared, total: u64) -> Result<u64> {
    Ok(shared.room.available(ROOM_FACTOR * total, Purpose::Moving)? / ROOM_FACTOR)
}

/// How many of the first groups fit in `budget`. One always does.
fn round_len(groups: &[OldGroup], budget: u64) -> usize {
    let mut bytes = 0;
    let fits = |group: &&OldGroup| {
        bytes += group.summary.stored_bytes();
        bytes <= budget
    };
    groups.iter().take_while(fits).count().max(1)
}

fn replace_round(
    shared: &Shared,
    live: &LiveSet,
    groups: &[OldGroup],
    replacement: &mut Replacement,
    progress: &dyn Progress,
) -> Result<()> {
    // Step 7. The old copies are still there for any reader that has already looked one up.
    let epoch = shared.new_groups.epoch();
    let positions = groups.iter().flat_map(|group| &group.live).copied().collect();
    let repacked = repack(shared, live, positions, progress);
    shared.settle(epoch)?;

    // Step 8. A group goes only if all that was in use in it has moved. This also follows a
    // failure, which must not leave two copies on a disk that is filling up.
    let is_emptied = |group: &&OldGroup| group.live.iter().all(|at| repacked.has_moved(*at));
    delete_groups(shared, &Vec::from_iter(groups.iter().filter(is_emptied).map(|it| it.number)))?;
    replacement.repacked_objects += repacked.count();
    replacement.unreadable = repacked.unreadable.or(replacement.unreadable.take());
    repacked.failure.map_or(Ok(()), Err)
}

/// Deletes groups to which no row of the index leads. Their bytes stay in the files.
pub(super) fn delete_groups(shared: &Shared, numbers: &[GroupNo]) -> Result<()> {
    for some in numbers.chunks(GROUPS_PER_BATCH) {
        let mut batch = Batch::default();
        for number in some {
            batch.delete(Table::Groups, &number.key());
        }
        // If this is lost, the next collection finds the groups empty. A reader that looked an
        // object up before it moved finds the group gone, and looks again.
        shared.write_rows(batch, Durability::Kill)?;
        for number in some {
            shared.evict_group(*number);
        }
    }
    Ok(())
}
