//! What a remote needs of the place that holds its files.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use crate::error::{Error, Result};

/// The most files that a listing may have, which bounds its memory.
pub(super) const MAX_FILES: usize = 4_000_000;
/// A listing need go down only this many directories. Nothing in the layout lies deeper.
pub(super) const MAX_DEPTH: usize = 6;

/// A store of files, such as a folder or a bucket. It need not lock, rename or append.
///
/// **Paths** are relative to the remote's root, with `/` only between their parts.
///
/// **Threads.** Every call blocks until it is done. Reads come from several threads at once, and
/// may overlap a write. So may deletions. Other devices may add, replace or delete files between
/// any two calls.
///
/// **Errors.** An error means that the answer is not known. So a backend that cannot be reached
/// fails, and never reports that a file is absent or a directory empty. The message names the path
/// and holds no secret. A file that is missing is `ENOENT`, and a full store `ENOSPC` if that can be
/// told. The kind is never `ErrorKind::Damage`: callers take that to mean that the
/// stored bytes are bad, and `prune --force` deletes such a pack. An error ends a sync, so a
/// backend on a network does its own retries, and has its own time limits.
///
/// **Contents** need no checking here. Callers check all that they read.
pub(crate) trait Backend: Send + Sync {
    /// The files below `dir` and its subdirectories, in any order. Their paths start with `dir`.
    ///
    /// A `dir` that does not exist is empty, and a sync takes that for a new remote. Every file
    /// whose `write` has returned is listed. One that comes or goes during the call may be left
    /// out. More than [`MAX_FILES`] is the error [`too_many_files`].
    fn list(&self, dir: &str) -> Result<Vec<ListedFile>>;

    /// Exactly these bytes of a file. It is an error if the file is missing or ends before they do.
    fn read(&self, path: &str, range: Range<u64>) -> Result<Bytes>;

    /// One version of a whole file, which may have been replaced since it was listed.
    ///
    /// `None` means that it has more than `limit` bytes. It is an error if the file is missing.
    fn read_all(&self, path: &str, limit: u64) -> Result<Option<Bytes>>;

    /// Makes or replaces a file, and any directories above it.
    ///
    /// It is **atomic**: during the call, after an error and after a crash, `path` has all of the
    /// new bytes or is as it was. It is **durable**: once it returns `Ok`, the file survives a
    /// power cut. That is all that keeps a reference from outliving the packs that it needs.
    ///
    /// A temporary file may show in listings, if its name is none that `decsync/` gives to a file.
    fn write(&self, path: &str, bytes: Bytes) -> Result<()>;

    /// Removes a file. One that is missing already is no error. It need not be durable.
    fn delete(&self, path: &str) -> Result<()>;

    /// What tells this copy of a file from those that a tool has made of it elsewhere. `None` on a
    /// server, where all devices are taken to reach the same files.
    fn copy_stamp(&self, _path: &str) -> Result<Option<String>> {
        Ok(None)
    }

    /// How many writes may be under way at once.
    fn parallel_writes(&self) -> usize {
        1
    }

    /// The counts that `read`, `read_all` and `write` add to when they succeed.
    fn traffic(&self) -> &Traffic;
}

#[derive(Clone, Debug)]
pub(crate) struct ListedFile {
    pub path: String,
    /// In bytes.
    pub size: u64,
}

/// The bytes of files that have passed each way. Listings and protocol overhead are not counted.
#[derive(Default)]
pub(crate) struct Traffic {
    sent: AtomicU64,
    received: AtomicU64,
}

impl Traffic {
    pub fn count_sent(&self, bytes: &[u8]) {
        self.sent.fetch_add(bytes.len() as u64, Relaxed);
    }

    pub fn count_received(&self, bytes: &[u8]) {
        self.received.fetch_add(bytes.len() as u64, Relaxed);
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
