//! The rows of the stat cache, which remembers what `snapshot --from` last read in each directory.

use rustc_hash::FxHashMap;

use super::open::Store;
use super::tables::{Batch, Durability, Table};
use crate::error::Result;

/// Changes to the rows, which take effect with [`save`](Self::save).
#[derive(Default)]
pub(crate) struct StatRows(Batch);

impl StatRows {
    /// The stored rows whose keys start with `prefix`.
    pub fn load(store: &Store, prefix: &[u8]) -> Result<FxHashMap<Vec<u8>, Vec<u8>>> {
        store.scan(Table::StatCache, prefix).collect()
    }

    /// Has the next backup read every file again.
    pub fn delete_all(store: &Store) -> Result<()> {
        let mut rows = Self::default();
        for row in store.scan(Table::StatCache, &[]) {
            rows.delete(&row?.0);
        }
        rows.save(store)
    }

    pub fn put(&mut self, key: &[u8], row: &[u8]) {
        self.0.put(Table::StatCache, key, row);
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.0.delete(Table::StatCache, key);
    }

    /// The write is not synced, since a row that is lost only has its files read again.
    pub fn save(self, store: &Store) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        store.write(self.0, Durability::Kill)
    }
}
