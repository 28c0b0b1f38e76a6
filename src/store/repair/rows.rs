//! Finding the primary tables, which nothing else could tell again.

use crate::error::{Error, ErrorKind, Result};
use crate::store::database::INDEX_DIR;
use crate::store::database::changes::Changes;
use crate::store::database::draft::Draft;
use crate::store::database::rocks::{Caching, Rocks};
use crate::store::database::view::View;
use crate::store::disk::dir::RepoDir;
use crate::store::disk::marker::Format;
use crate::store::journal::read::{JournalReader, JournalReading};
use crate::store::tables::{Batch, Table};

/// Whether the rows that were found are known to be all that there were.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Certainty {
    Whole,
    MayLackSome,
}

/// Copies into `draft` all the rows of `tables` that `view` can read.
pub(super) fn copy_readable(view: &View, tables: &[Table], draft: &Draft) -> Result<Certainty> {
    let mut certainty = Certainty::Whole;
    for table in tables {
        // A scan ends at damage, so one from each end reaches all but the stretch between.
        if unless_damaged(copy_rows(*table, view.scan(*table), draft))?.is_none() {
            certainty = Certainty::MayLackSome;
            unless_damaged(copy_rows(*table, view.scan(*table).backward(), draft))?;
        }
    }
    Ok(certainty)
}

fn copy_rows(table: Table, scan: crate::store::Scan, draft: &Draft) -> Result<()> {
    for row in scan {
        let (key, value) = row?;
        let mut batch = Batch::default();
        batch.put(table, &key, &value);
        draft.write(batch)?;
    }
    Ok(())
}

/// Fills `draft` from the journal and the index on the disk, of which at least one is damaged.
pub(super) fn copy_from_files(dir: &RepoDir, draft: &Draft) -> Result<Certainty> {
    let reader = unless_damaged(JournalReader::open(dir))?;
    let journal = reader.map(|reader| unless_damaged(reader.read_all())).transpose()?.flatten();
    let opened = Rocks::open(&dir.file(INDEX_DIR), Format::Two, Caching::None);
    let index = unless_damaged(opened.and_then(|rocks| Ok((rocks.position()?, View::of(rocks)))))?;

    let index_position = index.as_ref().map(|(position, _)| *position);
    if let Some(journal) = &journal
        && journal.is_whole
        && index_position <= Some(journal.end())
    {
        copy_changes(journal, draft)?;
        return Ok(Certainty::Whole);
    }
    // The newer of the two goes last. Rows that were deleted in between come back.
    let is_index_newer = journal
        .as_ref()
        .is_none_or(|journal| journal.stranded.is_empty() && index_position > Some(journal.end()));
    if !is_index_newer && let Some((_, view)) = &index {
        copy_readable(view, &Table::PRIMARY, draft)?;
    }
    if let Some(journal) = &journal {
        copy_changes(journal, draft)?;
    }
    if is_index_newer && let Some((_, view)) = &index {
        copy_readable(view, &Table::PRIMARY, draft)?;
    }
    Ok(Certainty::MayLackSome)
}

fn copy_changes(journal: &JournalReading, draft: &Draft) -> Result<()> {
    // In a journal that is whole, what lies behind a gap never counted.
    let stranded = if journal.is_whole { &[][..] } else { &journal.stranded[..] };
    let mut changes = Changes::default();
    for batch in journal.batches.iter().chain(stranded) {
        let mut rows = Batch::decode(batch.clone())?;
        rows.retain(|row| Table::PRIMARY.iter().any(|table| row.key[0] == *table as u8));
        changes.apply(rows);
    }
    for batch in changes.batches() {
        draft.write(batch)?;
    }
    Ok(())
}

/// Turns damage into `None`. Any other failure says nothing of the files, and stays one.
pub(super) fn unless_damaged<T>(outcome: Result<T, Error>) -> Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == ErrorKind::Damage => Ok(None),
        Err(error) => Err(error),
    }
}
