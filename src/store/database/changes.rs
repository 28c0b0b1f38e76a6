//! The changes that are in the journal and not yet in the index.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use crate::store::tables::{Batch, RowChange, Table};

/// About what a changed row takes in memory beside its key and value.
const ROW_OVERHEAD_BYTES: u64 = 112;
/// Rows are handed out in batches of about this size.
pub(in crate::store) const BATCH_BYTES: usize = 1 << 20;

/// By key, with the table's byte.
pub(super) type ChangedRows = BTreeMap<Bytes, ChangedRow>;

#[derive(Clone)]
pub(super) struct ChangedRow {
    /// `None` if the row has been deleted.
    pub value: Option<Bytes>,
    /// What `Changes::total_bytes` was once this change was in.
    made_at: u64,
}

/// A clone is cheap, and does not see later changes.
#[derive(Clone, Default)]
pub(in crate::store) struct Changes {
    /// The two are apart so that a scan of a table never makes a write copy the objects' rows.
    objects: Arc<ChangedRows>,
    others: Arc<ChangedRows>,
    /// The weight of all the changes that there ever were. It only grows.
    total_bytes: u64,
    /// How much of that the index has absorbed.
    absorbed_bytes: u64,
}

impl Changes {
    pub fn apply(&mut self, batch: Vec<RowChange>) {
        for RowChange { key, value } in batch {
            let bytes = key.len() + value.as_ref().map_or(0, Bytes::len);
            self.total_bytes += bytes as u64 + ROW_OVERHEAD_BYTES;
            let is_object = key.first() == Some(&(Table::Objects as u8));
            let rows = if is_object { &mut self.objects } else { &mut self.others };
            Arc::make_mut(rows).insert(key, ChangedRow { value, made_at: self.total_bytes });
        }
    }

    pub(super) fn rows_of(&self, table: Table) -> &Arc<ChangedRows> {
        if table == Table::Objects { &self.objects } else { &self.others }
    }

    /// Roughly the memory that they take, and the work of reading them from the journal. A row
    /// counts for each time that it has changed.
    pub fn weight(&self) -> u64 {
        self.total_bytes - self.absorbed_bytes
    }

    /// Those that were made after `older` was cloned from this.
    pub fn since(&self, older: &Self) -> Self {
        let newer = |rows: &ChangedRows| {
            let rows = rows.iter().filter(|(_, row)| row.made_at > older.total_bytes);
            Arc::new(rows.map(|(key, row)| (key.clone(), row.clone())).collect())
        };
        Self {
            objects: newer(&self.objects),
            others: newer(&self.others),
            total_bytes: self.total_bytes,
            absorbed_bytes: older.total_bytes,
        }
    }

    /// Each key, with its table's byte, and its value unless it has been deleted.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        let rows = self.objects.iter().chain(&*self.others);
        rows.map(|(key, row)| (&key[..], row.value.as_deref()))
    }

    pub fn batches(&self) -> impl Iterator<Item = Batch> {
        let mut rows = self.iter();
        std::iter::from_fn(move || {
            let mut batch = Batch::default();
            while batch.len() < BATCH_BYTES
                && let Some((key, value)) = rows.next()
            {
                batch.add(key, value);
            }
            (!batch.is_empty()).then_some(batch)
        })
    }
}
