//! Remembering which state of a source file gave which entry, so that it is not read again.
//!
//! The cache holds only digests, each of a fingerprint together with what was stored for it. The
//! entry itself always comes from the branch's head. So the cache names no object and no path, and
//! one that is stale, lost or from another source costs time and nothing else.

use rustc_hash::{FxHashMap, FxHashSet};
use twox_hash::XxHash3_64;

use super::scan::ScannedDir;
use super::stat::StatFingerprint;
use crate::error::Result;
use crate::history::RefName;
use crate::object::{DirRef, Encode, Encoder, Entry, TreePath};
use crate::store::{StatRows, Store};

const DIGEST_BYTES: usize = 8;

/// A digest of the source's metadata and of what was stored. It is found only if both are the same.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct StatDigest(pub [u8; DIGEST_BYTES]);

impl StatDigest {
    /// Those that are in a row or a file, one after another.
    pub fn all_in(bytes: &[u8]) -> impl Iterator<Item = Self> {
        let (digests, _) = bytes.as_chunks();
        digests.iter().copied().map(Self)
    }

    /// Says that a file with this fingerprint has this entry, hard links aside.
    pub fn of_file(fingerprint: StatFingerprint, entry: &Entry) -> Self {
        let mut stored = Encoder::default();
        stored.put(&entry.attrs).put(&entry.content);
        Self::new(fingerprint, &stored.0)
    }

    /// Says that all that is below a scanned directory is stored as `stored`.
    pub fn of_contents(scanned: &ScannedDir, stored: DirRef) -> Self {
        Self::new(scanned.contents, &stored.to_bytes())
    }

    fn new(fingerprint: StatFingerprint, stored: &[u8]) -> Self {
        Self(XxHash3_64::oneshot_with_seed(fingerprint.0, stored).to_le_bytes())
    }
}

/// One row for each directory of a branch, with its digests in order.
pub(super) struct StatCache<'a> {
    store: &'a Store,
    /// How the keys of this branch begin.
    key_prefix: Vec<u8>,
    /// As the last snapshot left them. This one's go in `changes`.
    rows: FxHashMap<Vec<u8>, Vec<u8>>,
    changes: StatRows,
}

/// The digests of one directory, sorted.
pub(super) struct DirDigests<'a>(&'a [[u8; DIGEST_BYTES]]);

impl DirDigests<'_> {
    pub fn contains(&self, digest: StatDigest) -> bool {
        self.0.binary_search(&digest.0).is_ok()
    }
}

impl<'a> StatCache<'a> {
    pub fn load(store: &'a Store, branch: &RefName) -> Result<Self> {
        let key_prefix = [branch.key(), b"\0"].concat();
        let rows = StatRows::load(store, &key_prefix)?;
        Ok(Self { store, key_prefix, rows, changes: StatRows::default() })
    }

    /// Has every file read again. The keys stay, so that `save` can still drop the dead ones.
    pub fn invalidate_all(&mut self) {
        for row in self.rows.values_mut() {
            row.clear();
        }
    }

    pub fn digests(&self, dir: &TreePath) -> DirDigests<'_> {
        let row = self.rows.get(&self.key(dir)).map_or(&[][..], Vec::as_slice);
        let (digests, _) = row.as_chunks();
        DirDigests(digests)
    }

    /// Replaces the digests of a directory, from the next snapshot on.
    pub fn record(&mut self, dir: &TreePath, mut digests: Vec<StatDigest>) {
        digests.sort_unstable();
        let key = self.key(dir);
        let row: Vec<u8> = digests.iter().flat_map(|digest| digest.0).collect();
        // An empty row is always written: after `invalidate_all`, the stored one only seems empty.
        if row.is_empty() || self.rows.get(&key) != Some(&row) {
            self.changes.put(&key, &row);
        }
    }

    /// Writes what was recorded, and drops the rows of directories that are not among `dirs`.
    pub fn save(mut self, dirs: &[ScannedDir]) -> Result<()> {
        let live: FxHashSet<_> = dirs.iter().map(|dir| self.key(&dir.path)).collect();
        for dead in self.rows.keys().filter(|key| !live.contains(*key)) {
            self.changes.delete(dead);
        }
        self.changes.save(self.store)
    }

    fn key(&self, dir: &TreePath) -> Vec<u8> {
        [&self.key_prefix[..], &XxHash3_64::oneshot(dir.as_bytes()).to_le_bytes()].concat()
    }
}
