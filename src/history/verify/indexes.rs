//! Checking the indexes against the commits that they derive from, and rebuilding them.
//!
//! Both run under the maintenance lock. Revisions may be added meanwhile, but none that exists is
//! changed or removed.

use std::collections::BTreeMap;

use super::revisions::{is_absent, readable_revisions};
use crate::error::Result;
use crate::history::index::dates;
use crate::history::index::paths::PathEvents;
use crate::history::revision::{RevNo, Revision};
use crate::history::tables::History;
use crate::history::transaction::Transaction;
use crate::object::{Commit, Encode, Entry, Source};
use crate::progress::{Progress, Unit};
use crate::store::{Batch, Durability, Table};

/// Bounds the memory that a rebuild takes for new rows.
const REVISIONS_PER_BATCH: usize = 256;

/// A table that derives from the commits.
struct DerivedTable {
    table: Table,
    /// What messages call it.
    name: &'static str,
    /// Its keys end with a revision's number, and go when the revision does. So a row too many can
    /// be told. The other tables keep the ids of forgotten revisions.
    is_keyed_by_number: bool,
}

const INDEXES: [DerivedTable; 4] = [
    DerivedTable { table: Table::Numbers, name: "ids", is_keyed_by_number: false },
    DerivedTable { table: Table::GitIds, name: "Git ids", is_keyed_by_number: false },
    DerivedTable { table: Table::Dates, name: "dates", is_keyed_by_number: true },
    DerivedTable { table: Table::Paths, name: "paths", is_keyed_by_number: true },
];

/// One row of one of the [`INDEXES`].
struct ExpectedRow {
    table: Table,
    key: Vec<u8>,
    value: Vec<u8>,
}

/// The check of one of the [`INDEXES`].
struct IndexCheck {
    index: &'static DerivedTable,
    /// How many rows each revision has that has not been checked yet, where that can be told.
    unchecked: BTreeMap<RevNo, usize>,
    wrong_about: Vec<RevNo>,
}

/// Describes each index that disagrees with `revisions`, which are all that there were.
pub(crate) fn check_indexes(
    history: &History,
    revisions: &[Revision],
    progress: &dyn Progress,
) -> Result<Vec<String>> {
    progress.stage("Checking indexes", Unit::Items, Some(revisions.len() as u64));
    let mut checks: Vec<_> = INDEXES.iter().map(|index| IndexCheck::new(history, index)).collect();
    for revision in revisions {
        progress.advance(1)?;
        // In a lazy clone, nothing is fetched for this.
        let expected = expected_rows(history, &history.store.local(), revision);
        for check in &mut checks {
            let stored = check.unchecked.remove(&revision.number).unwrap_or(0);
            // An object that cannot be read is reported as such, and is no fault of an index.
            let is_wrong = match &expected {
                Ok(expected) => !check.index.agrees(history, expected, stored),
                Err(_) => {
                    check.index.table == Table::Paths
                        && stored == 0
                        && has_events_in_fallback(history, revision)
                }
            };
            if is_wrong {
                check.wrong_about.push(revision.number);
            }
        }
    }
    checks.sort_by_key(|check| check.index.name);
    Ok(checks.into_iter().filter_map(|check| check.finish(history)).collect())
}

/// Whether the revision is sure to have events, which a lazy clone could fetch what it takes for.
fn has_events_in_fallback(history: &History, revision: &Revision) -> bool {
    let tree_of = |revision: &Revision| Some(history.store.local().commit(revision.id).ok()?.tree);
    let Some(tree) = tree_of(revision) else { return false };
    let is_changed = match revision.parents[..] {
        [] => true,
        [parent] => {
            history.revision(parent).is_ok_and(|it| tree_of(&it).is_some_and(|old| old != tree))
        }
        _ => false,
    };
    is_changed && tree.entries > 0 && history.store.may_lack(tree.id.0)
}

impl IndexCheck {
    fn new(history: &History, index: &'static DerivedTable) -> Self {
        let mut unchecked = BTreeMap::new();
        if index.is_keyed_by_number {
            for (number, _) in numbered_keys(history, index.table) {
                *unchecked.entry(number).or_default() += 1;
            }
        }
        Self { index, unchecked, wrong_about: Vec::new() }
    }

    /// Says what is wrong with the index, if anything.
    fn finish(mut self, history: &History) -> Option<String> {
        // Rows that are left belong to no revision, unless it was added meanwhile.
        let strays = self.unchecked.into_keys().filter(|number| is_absent(history, *number));
        self.wrong_about.extend(strays);
        let name = self.index.name;
        match &self.wrong_about[..] {
            [] => None,
            [only] => Some(format!("the index of {name} is wrong about revision {only}")),
            many => Some(format!("the index of {name} is wrong about {} revisions", many.len())),
        }
    }
}

impl DerivedTable {
    /// Whether it has its share of a revision's `expected` rows, and no others among the `stored`.
    fn agrees(&self, history: &History, expected: &[ExpectedRow], stored: usize) -> bool {
        let mut own = expected.iter().filter(|row| row.table == self.table);
        if self.is_keyed_by_number && own.clone().count() != stored {
            return false;
        }
        own.all(|row| is_stored(history, row))
    }
}

/// Rewrites the rows of each revision as far as its objects can be read, and drops rows that are
/// stray. Returns the revisions that are left with no events of their paths.
pub(crate) fn rebuild_indexes(history: &History, progress: &dyn Progress) -> Result<Vec<RevNo>> {
    // Rows that cannot be read are for `verify` to report.
    let revisions = readable_revisions(history, &mut Vec::new());
    progress.stage("Rebuilding indexes", Unit::Items, Some(revisions.len() as u64));
    rebuild_forgotten(history)?;
    let mut without_events = Vec::new();
    let mut old_keys = BTreeMap::<RevNo, Vec<(Table, Vec<u8>)>>::new();
    for index in INDEXES.iter().filter(|index| index.is_keyed_by_number) {
        for (number, key) in numbered_keys(history, index.table) {
            old_keys.entry(number).or_default().push((index.table, key));
        }
    }

    // A revision's old rows go in the batch that brings its new ones, so neither a reader nor a
    // crash finds it without any.
    for some in revisions.chunks(REVISIONS_PER_BATCH) {
        let mut batch = Batch::default();
        for revision in some {
            progress.advance(1)?;
            let old = old_keys.remove(&revision.number).unwrap_or_default();
            // A lazy clone fetches what it takes only for a revision that has no rows.
            let fetches = old.iter().all(|(table, _)| *table != Table::Paths);
            let expected =
                expected_rows(history, &history.store.local(), revision).or_else(|error| {
                    if fetches {
                        expected_rows(history, &*history.store, revision)
                    } else {
                        Err(error)
                    }
                });
            let rows = match expected {
                Ok(rows) => {
                    for (table, key) in old {
                        batch.delete(table, &key);
                    }
                    rows
                }
                // With its objects damaged, the events that it has are the best that can be had.
                Err(_) => {
                    without_events.extend(fetches.then_some(revision.number));
                    rows_of_commit(
                        revision,
                        history.store.local().commit(revision.id).ok().as_ref(),
                    )
                }
            };
            for row in rows {
                batch.put(row.table, &row.key, &row.value);
            }
        }
        history.store.write(batch, Durability::Kill)?;
    }

    // Rows that are left may belong to a damaged revision, or to one that was added meanwhile.
    old_keys.retain(|number, _| is_absent(history, *number));
    // Even with nothing to delete, this makes the batches above durable and outdates the caches.
    let mut transaction = Transaction::begin(history)?;
    for (table, key) in old_keys.values().flatten() {
        transaction.batch.delete(*table, key);
    }
    transaction.commit(Durability::PowerLoss)?;
    Ok(without_events)
}

/// Lets each forgotten revision be found by its ids, so that no import or sync brings it back.
fn rebuild_forgotten(history: &History) -> Result<()> {
    // Rows that cannot be read are for `verify` to report.
    for forgotten in history.forgotten().flatten() {
        let commit = history.store.local().commit(forgotten.id).ok();
        let mut batch = Batch::default();
        for row in rows_of_commit(&forgotten, commit.as_ref()) {
            // A later revision may have the same id.
            let known = history.store.get::<RevNo>(row.table, &row.key).ok().flatten();
            if row.table != Table::Dates && known < Some(forgotten.number) {
                batch.put(row.table, &row.key, &row.value);
            }
        }
        if !batch.is_empty() {
            history.store.write(batch, Durability::Kill)?;
        }
    }
    Ok(())
}

/// The path events of a revision with the root `root`, if its parents are `parents`.
pub(crate) fn path_events_of(
    history: &History,
    source: &dyn Source,
    root: &Entry,
    parents: &[RevNo],
) -> Result<PathEvents> {
    let mut parent_roots = Vec::new();
    for parent in parents {
        parent_roots.push(source.commit(history.revision(*parent)?.id)?.root());
    }
    PathEvents::new(source, &parent_roots, root)
}

/// The rows that a revision should have.
fn expected_rows(
    history: &History,
    source: &dyn Source,
    revision: &Revision,
) -> Result<Vec<ExpectedRow>> {
    let commit = source.commit(revision.id)?;
    let mut rows = rows_of_commit(revision, Some(&commit));
    let events = path_events_of(history, source, &commit.root(), &revision.parents)?;
    for (key, value) in events.rows(revision.number) {
        rows.push(ExpectedRow { table: Table::Paths, key, value });
    }
    Ok(rows)
}

/// Those that need no tree. Without the commit, a Git id is not known.
fn rows_of_commit(revision: &Revision, commit: Option<&Commit>) -> Vec<ExpectedRow> {
    let number = revision.number;
    let row = |table, key, value| ExpectedRow { table, key, value };
    let mut rows = vec![
        row(Table::Numbers, revision.id.0.0.to_vec(), number.to_bytes()),
        row(Table::Dates, dates::key(revision.time, number), Vec::new()),
    ];
    if let Some(git_id) = commit.and_then(Commit::git_id) {
        rows.push(row(Table::GitIds, git_id.0.to_vec(), number.to_bytes()));
    }
    rows
}

/// A row that cannot be read is as wrong as one that is missing.
fn is_stored(history: &History, row: &ExpectedRow) -> bool {
    let Ok(Some(value)) = history.store.get_raw(row.table, &row.key) else { return false };
    // Two revisions can come from one Git commit, and the index names either.
    row.table == Table::GitIds || value == row.value
}

/// The keys of a table, each with the number at its end. A key with none gets 0, which no revision
/// has, and so counts as stray. The scan ends at damage, and the rows past it count as missing.
fn numbered_keys(history: &History, table: Table) -> impl Iterator<Item = (RevNo, Vec<u8>)> {
    let rows = history.store.scan(table, &[]).flatten();
    rows.map(|(key, _)| (RevNo::from_key(&key).unwrap_or(RevNo(0)), key))
}
