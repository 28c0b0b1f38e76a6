//! The tables at one moment, and reading them from the disk.

use std::sync::Arc;

use bytes::Bytes;

use super::INDEX_DIR;
use super::changes::{BATCH_BYTES, Changes};
use super::rocks::{Caching, Rocks};
use super::scan::Scan;
use crate::error::Result;
use crate::store::disk::dir::RepoDir;
use crate::store::disk::marker::Format;
use crate::store::journal::read::{JournalReader, JournalReading};
use crate::store::tables::{Batch, Table};

/// A clone is cheap, and never changes.
#[derive(Clone)]
pub(in crate::store) struct View {
    pub rocks: Arc<Rocks>,
    pub changes: Changes,
}

impl View {
    pub fn of(rocks: Rocks) -> Self {
        Self { rocks: Arc::new(rocks), changes: Changes::default() }
    }

    /// Reads a repository of format 2. Fails unless the index and the journal fit together, so
    /// neither can have lost its end unseen.
    pub fn load(dir: &RepoDir, caching: Caching) -> Result<(Self, JournalReading)> {
        let mut view = Self::of(Rocks::open(&dir.file(INDEX_DIR), Format::Two, caching)?);
        let mut reading = JournalReader::open(dir)?.read_after(view.rocks.position()?)?;
        for batch in std::mem::take(&mut reading.batches) {
            view.changes.apply(Batch::decode(batch)?);
        }
        Ok((view, reading))
    }

    pub fn scan(&self, table: Table) -> Scan {
        Scan::new(Ok(self.clone()), table, &[])
    }

    /// All the rows of these tables, as batches that put them.
    pub fn batches<'a>(&'a self, tables: &'a [Table]) -> impl Iterator<Item = Result<Batch>> {
        let mut rows = tables.iter().flat_map(|table| self.scan(*table).map(|row| (*table, row)));
        std::iter::from_fn(move || {
            let mut batch = Batch::default();
            while batch.len() < BATCH_BYTES
                && let Some((table, row)) = rows.next()
            {
                match row {
                    Ok((key, value)) => batch.put(table, &key, &value),
                    Err(error) => return Some(Err(error)),
                }
            }
            (!batch.is_empty()).then_some(Ok(batch))
        })
    }

    /// What a new journal starts with.
    pub(super) fn primary_batches(&self) -> impl Iterator<Item = Result<Bytes>> {
        self.batches(&Table::PRIMARY).map(|batch| batch.map(Batch::into_bytes))
    }

    /// Reads every row, and fails if one is damaged.
    pub fn check(&self) -> Result<()> {
        for table in Table::all() {
            for row in self.scan(table) {
                row?;
            }
        }
        Ok(())
    }
}
