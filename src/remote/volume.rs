//! The few things that a remote needs of the place that holds its files.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use crate::error::{Error, Result};

/// The most files that a remote may have.
pub(super) const MAX_FILES: usize = 1_000_000;

/// A folder or a bucket. Paths are relative to it, with slashes.
pub(super) trait Volume: Send + Sync {
    /// Every file at any depth below `dir`.
    fn list(&self, dir: &str) -> Result<Vec<Listed>>;

    fn exists(&self, path: &str) -> Result<bool>;

    /// Exactly these bytes of a file.
    fn read(&self, path: &str, range: Range<u64>) -> Result<Bytes>;

    /// A whole file, which may have been replaced since it was listed. `None` if it is over `limit`.
    fn read_all(&self, path: &str, limit: u64) -> Result<Option<Bytes>>;

    /// Makes or replaces a file, in one step and durably.
    fn write(&self, path: &str, bytes: Bytes) -> Result<()>;

    fn delete(&self, path: &str) -> Result<()>;

    fn traffic(&self) -> &Traffic;
}

#[derive(Clone, Debug)]
pub(super) struct Listed {
    pub path: String,
    pub size: u64,
    /// Changes whenever the file is rewritten.
    pub stamp: String,
}

/// The bytes of files that have passed each way. Listings and protocol overhead are not counted.
#[derive(Default)]
pub(super) struct Traffic {
    sent: AtomicU64,
    received: AtomicU64,
}

impl Traffic {
    pub fn count_sent(&self, bytes: &[u8]) {
        self.sent.fetch_add(bytes.len() as u64, Relaxed);
    }

    pub fn count_received(&self, bytes: Bytes) -> Bytes {
        self.received.fetch_add(bytes.len() as u64, Relaxed);
        bytes
    }

    pub fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }

    pub fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }
}

pub(super) fn too_many_files() -> Error {
    Error::failed(format!("it has more than {MAX_FILES} files"))
}
