//! Remembering which state of a source file gave which entry, so that it is not read again.
//!
//! The cache holds only receipts: digests of a fingerprint together with what was stored for it.
//! The entry itself always comes from the branch's head. So the cache names no object and no path,
//! and one that is stale, lost or from another source costs time and nothing else.

use rustc_hash::{FxHashMap, FxHashSet};
use twox_hash::XxHash3_64;

use super::stat::Fingerprint;
use super::survey::Folder;
use crate::error::Result;
use crate::history::RefName;
use crate::object::{DirRef, Encode, Encoder, Entry, TreePath};
use crate::store::{StatRows, Store};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Receipt([u8; 8]);

impl Receipt {
    /// Says that a file with this fingerprint has this entry, hard links aside.
    pub fn for_file(fingerprint: Fingerprint, entry: &Entry) -> Self {
        Self::new(fingerprint, &Encoder::default().put(&entry.attrs).put(&entry.content).0)
    }

    /// Says that a folder with these contents is stored as `dir`.
    pub fn for_contents(folder: &Folder, dir: DirRef) -> Self {
        Self::new(folder.contents, &dir.to_bytes())
    }

    fn new(fingerprint: Fingerprint, stored: &[u8]) -> Self {
        Self(XxHash3_64::oneshot_with_seed(fingerprint.0, stored).to_le_bytes())
    }
}

/// One row for each directory of a branch, with its receipts in order.
pub(super) struct StatCache<'a> {
    store: &'a Store,
    prefix: Vec<u8>,
    rows: FxHashMap<Vec<u8>, Vec<u8>>,
    changes: StatRows,
}

/// The receipts of one directory.
pub(super) struct Receipts<'a>(&'a [[u8; 8]]);

impl Receipts<'_> {
    pub fn contains(&self, receipt: Receipt) -> bool {
        self.0.binary_search(&receipt.0).is_ok()
    }
}

impl<'a> StatCache<'a> {
    pub fn load(store: &'a Store, branch: &RefName) -> Result<Self> {
        let prefix = [branch.key(), b"\0"].concat();
        let rows = StatRows::load(store, &prefix)?;
        Ok(Self { store, prefix, rows, changes: StatRows::default() })
    }

    /// Has every file read again. The rows are still rewritten or dropped in the end.
    pub fn distrust(&mut self) {
        self.rows.values_mut().for_each(Vec::clear);
    }

    pub fn receipts(&self, dir: &TreePath) -> Receipts<'_> {
        Receipts(self.rows.get(&self.key(dir)).map_or(&[], |row| row.as_chunks().0))
    }

    pub fn record(&mut self, dir: &TreePath, mut receipts: Vec<Receipt>) {
        receipts.sort_unstable();
        let (key, row) = (self.key(dir), receipts.iter().flat_map(|r| r.0).collect::<Vec<u8>>());
        if row.is_empty() || self.rows.get(&key) != Some(&row) {
            self.changes.put(&key, &row);
        }
    }

    /// Writes what was recorded, and drops the rows of directories that are not among `folders`.
    pub fn save(mut self, folders: &[Folder]) -> Result<()> {
        let live: FxHashSet<_> = folders.iter().map(|folder| self.key(&folder.path)).collect();
        for gone in self.rows.keys().filter(|key| !live.contains(*key)) {
            self.changes.delete(gone);
        }
        self.changes.save(self.store)
    }

    fn key(&self, dir: &TreePath) -> Vec<u8> {
        [&self.prefix[..], &XxHash3_64::oneshot(dir.as_bytes()).to_le_bytes()].concat()
    }
}
