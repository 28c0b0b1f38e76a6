//! Giving the space of deleted rows back to the disk, from RocksDB's log, table and blob files.

use rocksdb::{BottommostLevelCompaction, CompactOptions};

use super::Store;
use super::database::Family;
use super::group::GroupNo;
use crate::error::{Context, Error, Result};
use crate::progress::{Progress, Unit};

/// Blob files are rewritten once they hold one part of garbage in this many.
const GARBAGE_SHARE: u64 = 20;
/// They are rewritten about this much at a time, so that little free space is needed.
const STEP_BYTES: u64 = 256 << 20;

impl Store {
    /// Says whether no file holds anything deleted any more. Unless it must be `thorough`, a little
    /// garbage in blob files is not worth copying all the rest for.
    pub(super) fn reclaim(&self, thorough: bool, progress: &dyn Progress) -> Result<bool> {
        progress.stage("Merging tables", Unit::Items, Some(Family::ALL.len() as u64));
        self.dir().require_room(self.database().unflushed_bytes()?)?;
        self.database().flush()?;
        // RocksDB takes no more writes once a compaction has met damage or a full disk.
        self.check_tables()?;
        for family in Family::ALL {
            self.dir().require_room(
                Self::RESERVE / 2 + self.measure(family, "rocksdb.live-sst-files-size")?,
            )?;
            self.merge(family, None, None)?;
            progress.advance(1)?;
        }
        let garbage = || self.measure(Family::Groups, "rocksdb.live-blob-file-garbage-size");
        let total = self.measure(Family::Groups, "rocksdb.live-blob-file-size")?;
        if garbage()? > if thorough { 0 } else { total / GARBAGE_SHARE } {
            self.rewrite_blobs(progress)
                .context(|| "cannot give the freed space back to the disk")?;
        }
        Ok(garbage()? == 0)
    }

    fn rewrite_blobs(&self, progress: &dyn Progress) -> Result<()> {
        let (database, groups) = (self.database(), self.database().family(Family::Groups)?);
        let summaries: Vec<_> = self.summaries().collect::<Result<_>>()?;
        let total = summaries.iter().map(|(_, summary)| summary.bytes).sum();
        progress.stage("Reading before rewriting", Unit::Bytes, Some(total));
        let mut steps = vec![(GroupNo(0), 0)];
        for (number, summary) in summaries {
            database.rocks.get_pinned_cf(groups, number.key())?;
            progress.advance(summary.bytes)?;
            match steps.last_mut() {
                Some((last, bytes)) if *bytes < STEP_BYTES => {
                    (*last, *bytes) = (number, *bytes + summary.bytes)
                }
                _ => steps.push((number, summary.bytes)),
            }
        }
        progress.stage("Rewriting files", Unit::Bytes, Some(total));
        let relocate = |is_on: &str| {
            let options = [
                ("enable_blob_garbage_collection", is_on),
                ("blob_garbage_collection_age_cutoff", "1.0"),
            ];
            database.rocks.set_options_cf(groups, &options)
        };
        relocate("true")?;
        let mut first = GroupNo(0);
        let outcome = steps.into_iter().try_for_each(|(last, bytes)| {
            // Whole table files are merged, and those at the two ends reach beyond the step.
            self.dir().require_room(Self::RESERVE / 2 + total.min(3 * STEP_BYTES))?;
            self.merge(Family::Groups, Some(first), Some(last))?;
            first = GroupNo(last.0 + 1);
            progress.advance(bytes)
        });
        relocate("false")?;
        outcome
    }

    /// Rewrites the table files that hold a range of keys, without what has been deleted.
    fn merge(&self, family: Family, first: Option<GroupNo>, last: Option<GroupNo>) -> Result<()> {
        let mut options = CompactOptions::default();
        options.set_exclusive_manual_compaction(false);
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        let (database, [first, last]) =
            (self.database(), [first, last].map(|end| end.map(GroupNo::key)));
        database.rocks.compact_range_cf_opt(database.family(family)?, first, last, &options);
        // That call reports no failure, but the next write does.
        let probed = database.write(rocksdb::WriteBatch::default(), super::Durability::Kill);
        probed.map_err(|error: Error| error.during("cannot merge the database's files"))
    }

    fn measure(&self, family: Family, property: &str) -> Result<u64> {
        let database = self.database();
        Ok(database.rocks.property_int_value_cf(database.family(family)?, property)?.unwrap_or(0))
    }
}
