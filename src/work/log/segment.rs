//! One file of a branch's log, and the blocks of written data in it.
//!
//! The bytes below a segment's length never change, so they are read with no lock held.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use twox_hash::XxHash3_64;

use crate::error::{Context, Error, Result};
use crate::lock::Mutex;

/// Written data is checksummed in blocks of up to this size, and read back a block at a time.
pub(super) const MAX_BLOCK_BYTES: usize = 128 << 10;

/// The directories that lead to a segment: the log's, `work`, and the repository.
const DIRECTORY_LEVELS: usize = 3;

/// An append-only file. Whoever holds it can read it, even after it has been deleted.
#[derive(Debug)]
pub(in crate::work) struct Segment {
    pub number: u64,
    pub path: PathBuf,
    /// `None` if a checkpoint names the segment and it is gone.
    file: Option<File>,
    len: AtomicU64,
    /// How many bytes are known to be on the disk, or why a sync failed.
    synced_len: Mutex<Result<u64>>,
}

impl Segment {
    pub(super) fn new(number: u64, path: PathBuf, file: Option<File>, len: u64) -> Arc<Self> {
        let len = AtomicU64::new(len);
        Arc::new(Self { number, path, file, len, synced_len: Mutex::leaf(Ok(0)) })
    }

    /// Where the last record ends. For a segment that was found on the disk it is the size of the
    /// file, with any padding or torn end.
    pub fn len(&self) -> u64 {
        self.len.load(SeqCst)
    }

    /// Takes in a record that has been written in full. The layer must be locked.
    pub(super) fn set_len(&self, len: u64) {
        self.len.store(len, SeqCst);
    }

    pub(super) fn file(&self) -> Result<&File> {
        let missing = || Error::damage(format!("{} is missing", self.path.display()));
        self.file.as_ref().ok_or_else(missing)
    }

    pub(super) fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let file = self.file()?;
        if offset.saturating_add(len as u64) > self.len() {
            return Err(Error::damage(format!("{} is cut short", self.path.display())));
        }
        let mut bytes = vec![0; len];
        file.read_exact_at(&mut bytes, offset).context(|| self.path.display())?;
        Ok(bytes)
    }

    /// Makes the segment's bytes and its name durable. It is free if they are already.
    pub fn sync(&self) -> Result<()> {
        let mut synced_len = self.synced_len.lock();
        let already_synced = synced_len.clone()?;
        // Read before the flush, so that a record which is appended during it does not count.
        let len = self.len();
        let Some(file) = &self.file else { return Ok(()) };
        if already_synced >= len {
            return Ok(());
        }
        if already_synced == 0 {
            // The log's own directory may be as new as the segment.
            for directory in self.path.ancestors().skip(1).take(DIRECTORY_LEVELS) {
                File::open(directory)?.sync_all()?;
            }
        }
        if let Err(error) = file.sync_data().context(|| self.path.display()) {
            // The kernel reports a failed write once. A second try would succeed, and prove
            // nothing.
            *synced_len = Err(error.clone());
            return Err(error);
        }
        *synced_len = Ok(len);
        Ok(())
    }
}

/// Up to [`MAX_BLOCK_BYTES`] of the data from one write, where they lie in the log.
#[derive(Clone, Debug)]
pub(in crate::work) struct DataBlock {
    pub segment: Arc<Segment>,
    /// In bytes from the start of the segment.
    pub offset: u64,
    pub len: u32,
    pub checksum: u64,
}

impl DataBlock {
    pub fn checksum(bytes: &[u8]) -> u64 {
        XxHash3_64::oneshot(bytes)
    }

    /// Reads the block, and checks it.
    pub fn read(&self) -> Result<Vec<u8>> {
        let bytes = self.segment.read(self.offset, self.len as usize)?;
        if Self::checksum(&bytes) != self.checksum {
            let path = self.segment.path.display();
            let message = format!("pending data at byte {} of {path} is damaged", self.offset);
            return Err(Error::damage(message));
        }
        Ok(bytes)
    }
}
