//! Checking the tables against the commits, and rebuilding the indexes that derive from them.

use std::collections::BTreeMap;

use super::{History, PathEvents, RevNo, Revision, dates};
use crate::error::{Error, Result};
use crate::history::Transaction;
use crate::history::verify::readable_revisions;
use crate::object::{Encode, Entry, Source};
use crate::progress::{Progress, Unit};
use crate::store::{Batch, Durability, Table};

const REVISIONS_PER_BATCH: usize = 256;
const INDEXES: [(Table, &str); 4] = [
    (Table::Numbers, "ids"),
    (Table::GitIds, "Git ids"),
    (Table::Dates, "dates"),
    (Table::Paths, "paths"),
];

/// One row of one of the [`INDEXES`].
struct Row {
    table: Table,
    key: Vec<u8>,
    value: Vec<u8>,
}

/// Describes each index that disagrees with `revisions`, which are all that there were.
pub(crate) fn check_indexes(
    history: &History,
    revisions: &[Revision],
    progress: &dyn Progress,
) -> Result<Vec<String>> {
    progress.stage("Checking indexes", Unit::Items, Some(revisions.len() as u64));
    let mut wrong = BTreeMap::<&str, Vec<RevNo>>::new();
    let mut stored =
        [Table::Dates, Table::Paths].map(|table| (table, rows_by_revision(history, table)));
    for revision in revisions {
        progress.advance(1)?;
        let rows = index_rows(history, revision);
        let counts = stored.each_mut().map(|(table, all)| (*table, all.remove(&revision.number)));
        // An object that cannot be read is reported as such.
        let Ok(rows) = rows else { continue };
        for (table, name) in INDEXES {
            let mut rows = rows.iter().filter(|row| row.table == table);
            let count = counts.iter().find(|count| count.0 == table).map(|c| c.1.unwrap_or(0));
            if count.is_some_and(|count| count != rows.clone().count())
                || !rows.all(|row| has(history, row))
            {
                wrong.entry(name).or_default().push(revision.number);
            }
        }
    }
    // Rows that are left belong to no revision, unless it was added meanwhile.
    for ((_, left), name) in stored.into_iter().zip(["dates", "paths"]) {
        for number in left.into_keys().filter(|number| matches!(history.find(*number), Ok(None))) {
            wrong.entry(name).or_default().push(number);
        }
    }
    let describe = |(name, numbers): (&str, Vec<RevNo>)| match numbers[..] {
        [only] => format!("the index of {name} is wrong about revision {only}"),
        _ => format!("the index of {name} is wrong about {} revisions", numbers.len()),
    };
    Ok(wrong.into_iter().map(describe).collect())
}

/// Describes each reference and parent that leads to no revision.
pub(crate) fn check_references(history: &History, revisions: &[Revision]) -> Vec<String> {
    let heads = history
        .branches("")
        .map(|row| row.map(|(name, head)| (format!("the branch {name}"), head)));
    let tags =
        history.tags("").map(|row| row.map(|(name, tag)| (format!("the tag {name}"), tag.target)));
    let is_listed = |number: &RevNo| revisions.binary_search_by_key(number, |r| r.number).is_ok();
    let ancestors = revisions.iter().flat_map(|revision| {
        let unlisted =
            revision.parents.iter().chain([&revision.run_start]).filter(|n| !is_listed(n));
        unlisted.map(|number| Ok((format!("revision {}", revision.number), *number)))
    });
    let flaw = |reference: Result<(String, RevNo)>| match reference {
        Ok((what, number)) => matches!(history.find(number), Ok(None))
            .then(|| format!("{what} refers to revision {number}, which does not exist")),
        Err(error) => Some(format!("a branch or tag cannot be read: {error}")),
    };
    heads.chain(tags).chain(ancestors).filter_map(flaw).collect()
}

/// Rewrites the rows of each revision whose objects can be read, and drops rows that are stray.
pub(crate) fn rebuild_indexes(history: &History, progress: &dyn Progress) -> Result<()> {
    let revisions = readable_revisions(history, &mut Vec::new());
    progress.stage("Rebuilding indexes", Unit::Items, Some(revisions.len() as u64));
    let mut keys = BTreeMap::<RevNo, Vec<(Table, Vec<u8>)>>::new();
    for table in [Table::Dates, Table::Paths] {
        for (key, _) in history.store.scan(table, &[]).flatten() {
            keys.entry(RevNo::from_key(&key).unwrap_or(RevNo(0))).or_default().push((table, key));
        }
    }
    for some in revisions.chunks(REVISIONS_PER_BATCH) {
        let mut batch = Batch::default();
        for revision in some {
            progress.advance(1)?;
            let Ok(rows) = index_rows(history, revision) else { continue };
            let old = keys.remove(&revision.number).unwrap_or_default();
            old.iter().for_each(|(table, key)| batch.delete(*table, key));
            rows.iter().for_each(|row| batch.put(row.table, &row.key, &row.value));
        }
        history.store.write(batch, Durability::Kill)?;
    }
    keys.retain(|number, _| matches!(history.find(*number), Ok(None)));
    let mut transaction = Transaction::begin(history)?;
    keys.values().flatten().for_each(|(table, key)| transaction.batch.delete(*table, key));
    transaction.commit(Durability::PowerLoss)
}

/// The path events of a revision whose parents are `parents`.
pub(super) fn events_of(
    history: &History,
    source: &dyn Source,
    root: &Entry,
    parents: &[RevNo],
) -> Result<PathEvents> {
    let root_of =
        |number: &RevNo| Ok::<_, Error>(source.commit(history.revision(*number)?.id)?.root());
    PathEvents::new(source, &parents.iter().map(root_of).collect::<Result<Vec<_>>>()?, root)
}

fn index_rows(history: &History, revision: &Revision) -> Result<Vec<Row>> {
    let (source, number) = (history.store.local(), revision.number);
    let commit = source.commit(revision.id)?;
    let row = |table, key, value| Row { table, key, value };
    let mut rows = vec![
        row(Table::Numbers, revision.id.0.0.to_vec(), number.to_bytes()),
        row(Table::Dates, dates::key(commit.time, number), Vec::new()),
    ];
    rows.extend(commit.git_id().map(|id| row(Table::GitIds, id.0.to_vec(), number.to_bytes())));
    let events = events_of(history, &source, &commit.root(), &revision.parents)?;
    rows.extend(events.rows(number).map(|(key, value)| row(Table::Paths, key, value)));
    Ok(rows)
}

fn has(history: &History, row: &Row) -> bool {
    // Two revisions can come from one Git commit, and the index names either.
    let agrees = |value: Vec<u8>| row.table == Table::GitIds || value == row.value;
    history.store.get_raw(row.table, &row.key).is_ok_and(|value| value.is_some_and(agrees))
}

fn rows_by_revision(history: &History, table: Table) -> BTreeMap<RevNo, usize> {
    let mut counts = BTreeMap::new();
    for (key, _) in history.store.scan(table, &[]).flatten() {
        *counts.entry(RevNo::from_key(&key).unwrap_or(RevNo(0))).or_default() += 1;
    }
    counts
}
