//! Giving the space of deleted rows back to the disk, from RocksDB's log, table and blob files.
//!
//! No row changes here. RocksDB puts new files in the place of old ones in one step, so readers,
//! writers and crashes need no care. The danger is another: RocksDB takes no more writes once a
//! compaction has met damage or a full disk. So room is checked before each, and the tables and
//! the blobs are read before they are rewritten.

use rocksdb::{BottommostLevelCompaction, CompactOptions, WriteBatch};

use crate::error::{Context, Result};
use crate::progress::{Progress, Unit};
use crate::store::database::{Database, Durability, Family};
use crate::store::index::{GroupNo, Summary};
use crate::store::shared::{LAST_RESERVE_BYTES, Shared};

/// Blob files are rewritten once they hold one part of garbage in this many.
const GARBAGE_SHARE: u64 = 20;
/// They are rewritten about this much at a time, so that little free space is needed.
const STEP_BYTES: u64 = 256 << 20;

// Properties that RocksDB reports for a column family.
const TABLE_FILE_BYTES: &str = "rocksdb.live-sst-files-size";
const BLOB_FILE_BYTES: &str = "rocksdb.live-blob-file-size";
const BLOB_GARBAGE_BYTES: &str = "rocksdb.live-blob-file-garbage-size";

#[derive(Clone, Copy)]
pub(super) enum Thoroughness {
    /// A little garbage in blob files is not worth copying all the rest for.
    Usual,
    /// Any is.
    Scrub,
}

/// The groups after those of the step before, up to and including `last`.
struct RewriteStep {
    last: GroupNo,
    bytes: u64,
}

/// Frees the space, and says whether no file holds anything deleted any more.
pub(super) fn reclaim(
    shared: &Shared,
    thoroughness: Thoroughness,
    progress: &dyn Progress,
) -> Result<bool> {
    let database = &shared.database;
    progress.stage("Merging tables", Unit::Items, Some(Family::ALL.len() as u64));
    shared.dir.require_room(database.unflushed_bytes()?)?;
    database.flush()?;
    database.check_tables()?;
    for family in Family::ALL {
        let table_bytes = database.property(family, TABLE_FILE_BYTES)?;
        shared.dir.require_room(LAST_RESERVE_BYTES + table_bytes)?;
        compact_range(database, family, None, None)?;
        progress.advance(1)?;
    }
    // That has dropped the keys of the deleted groups. Their bytes are still in the blob files.
    let blob_bytes = database.property(Family::Groups, BLOB_FILE_BYTES)?;
    let tolerated = match thoroughness {
        Thoroughness::Usual => blob_bytes / GARBAGE_SHARE,
        Thoroughness::Scrub => 0,
    };
    if database.property(Family::Groups, BLOB_GARBAGE_BYTES)? > tolerated {
        rewrite_blobs(shared, progress)
            .context(|| "cannot give the freed space back to the disk")?;
    }
    Ok(database.property(Family::Groups, BLOB_GARBAGE_BYTES)? == 0)
}

fn rewrite_blobs(shared: &Shared, progress: &dyn Progress) -> Result<()> {
    let database = &shared.database;
    let groups = database.family(Family::Groups)?;
    let summaries: Vec<(GroupNo, Summary)> = shared.summaries().collect::<Result<_>>()?;
    let total_bytes = summaries.iter().map(|(_, summary)| summary.bytes).sum();

    // Damage that is met here is only an error. In a compaction it would stop all writes.
    progress.stage("Reading before rewriting", Unit::Bytes, Some(total_bytes));
    for (number, summary) in &summaries {
        database.rocks.get_pinned_cf(groups, number.key())?;
        progress.advance(summary.bytes)?;
    }

    progress.stage("Rewriting files", Unit::Bytes, Some(total_bytes));
    set_blob_relocation(database, "true")?;
    let outcome = compact_in_steps(shared, &plan_steps(&summaries), total_bytes, progress);
    // Also after a failure, or RocksDB's own compactions would go on copying blobs. After a kill,
    // opening sets the options afresh.
    set_blob_relocation(database, "false")?;
    outcome
}

fn plan_steps(summaries: &[(GroupNo, Summary)]) -> Vec<RewriteStep> {
    let mut steps = Vec::new();
    let mut step = RewriteStep { last: GroupNo(0), bytes: 0 };
    for (number, summary) in summaries {
        if step.bytes >= STEP_BYTES {
            steps.push(step);
            step = RewriteStep { last: *number, bytes: 0 };
        }
        step.last = *number;
        step.bytes += summary.bytes;
    }
    steps.push(step);
    steps
}

fn compact_in_steps(
    shared: &Shared,
    steps: &[RewriteStep],
    total_bytes: u64,
    progress: &dyn Progress,
) -> Result<()> {
    let mut first = GroupNo(0);
    for step in steps {
        // Whole table files are merged, and those at the two ends reach beyond the step.
        shared.dir.require_room(LAST_RESERVE_BYTES + total_bytes.min(3 * STEP_BYTES))?;
        compact_range(&shared.database, Family::Groups, Some(first), Some(step.last))?;
        first = GroupNo(step.last.0 + 1);
        progress.advance(step.bytes)?;
    }
    Ok(())
}

/// While this is `"true"`, a compaction copies the blobs of its keys out of files of any age.
fn set_blob_relocation(database: &Database, is_on: &str) -> Result<()> {
    let options =
        [("enable_blob_garbage_collection", is_on), ("blob_garbage_collection_age_cutoff", "1.0")];
    Ok(database.rocks.set_options_cf(database.family(Family::Groups)?, &options)?)
}

/// Rewrites the table files that hold a range of keys, without what has been deleted.
fn compact_range(
    database: &Database,
    family: Family,
    first: Option<GroupNo>,
    last: Option<GroupNo>,
) -> Result<()> {
    let mut options = CompactOptions::default();
    options.set_exclusive_manual_compaction(false);
    options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
    let first = first.map(GroupNo::key);
    let last = last.map(GroupNo::key);
    database.rocks.compact_range_cf_opt(database.family(family)?, first, last, &options);
    // That call reports no failure, but the next write does.
    database
        .write(WriteBatch::default(), Durability::Kill)
        .context(|| "cannot merge the database's files")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::index::Packing;

    #[test]
    fn a_step_ends_with_the_group_that_fills_it() {
        let group = |number, bytes| {
            (GroupNo(number), Summary { members: 1, bytes, packing: Packing::Tight })
        };
        let groups = [group(1, STEP_BYTES - 1), group(4, 2), group(5, STEP_BYTES), group(9, 7)];
        let steps: Vec<_> = plan_steps(&groups).iter().map(|it| (it.last.0, it.bytes)).collect();
        assert_eq!(steps, [(4, STEP_BYTES + 1), (5, STEP_BYTES), (9, 7)]);
    }
}
