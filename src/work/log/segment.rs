//! One file of a branch's log, and the blocks of written data in it.
//!
//! The bytes of a block never change, so they are read with no lock held. Log cleaning may cut off
//! a block that no file shows any more, and a reader that had looked it up then looks again.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use twox_hash::XxHash3_64;

use crate::error::{Context, Error, Result};
use crate::lock::{Mutex, Rank};
use crate::store::{RepoDir, read_exactly};

/// Written data is checksummed in blocks of up to this size, and read back a block at a time.
pub(super) const MAX_BLOCK_BYTES: usize = 128 << 10;

/// An append-only file. One that is no longer needed is deleted once nobody holds it.
pub(in crate::work) struct Segment {
    pub number: u64,
    /// In the repository.
    pub name: String,
    dir: Arc<RepoDir>,
    /// The descriptor that wrote it, until it has been ended and synced. Only that one is sure to
    /// hear of a write that failed. Other segments are opened when they are read.
    writing: Mutex<Option<Arc<File>>>,
    len: AtomicU64,
    /// How many bytes are known to be on the disk, or why a sync failed.
    synced_len: Mutex<Result<u64>>,
    has_failed: AtomicBool,
    is_ended: AtomicBool,
    is_doomed: AtomicBool,
}

impl Segment {
    /// One from an earlier process. It may be missing, and is then of length 0.
    pub(super) fn found(
        dir: &Arc<RepoDir>,
        number: u64,
        name: String,
        len: u64,
        synced_len: u64,
    ) -> Self {
        Self {
            number,
            name,
            dir: dir.clone(),
            writing: Mutex::default(),
            len: AtomicU64::new(len),
            synced_len: Mutex::new(Rank::Segment, Ok(synced_len)),
            has_failed: AtomicBool::new(false),
            is_ended: AtomicBool::new(true),
            is_doomed: AtomicBool::new(false),
        }
    }

    pub(super) fn create(dir: &Arc<RepoDir>, number: u64, name: String) -> Result<Self> {
        let file = dir.create_file(&name)?;
        let mut segment = Self::found(dir, number, name, 0, 0);
        *segment.writing.get_mut() = Some(Arc::new(file));
        *segment.is_ended.get_mut() = false;
        Ok(segment)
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

    /// Notes that nothing more will be appended.
    pub(super) fn end(&self) {
        self.is_ended.store(true, SeqCst);
        // If a sync is under way, that or a later one closes the file.
        if let Some(synced_len) = self.synced_len.try_lock()
            && synced_len.as_ref().is_ok_and(|synced| *synced >= self.len())
        {
            self.writing.lock().take();
        }
    }

    /// Whether it takes a descriptor of its own.
    pub(super) fn is_open(&self) -> bool {
        self.writing.lock().is_some()
    }

    /// Whether a sync has failed. Its bytes are then in the kernel's cache at best.
    pub fn has_failed(&self) -> bool {
        self.has_failed.load(SeqCst)
    }

    /// Has the file deleted when the last holder lets go.
    pub(super) fn doom(&self) {
        self.is_doomed.store(true, SeqCst);
    }

    /// Frees all from `len` on, where no block may lie that a file shows.
    pub(super) fn shorten(&self, len: u64) -> Result<()> {
        self.dir.shorten(&self.name, len)?;
        self.len.fetch_min(len, SeqCst);
        Ok(())
    }

    pub(super) fn file(&self) -> Result<Arc<File>> {
        let writing = self.writing.lock().clone();
        writing.map_or_else(|| self.dir.open_cached(&self.name), Ok)
    }

    pub(super) fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let file = self.file()?;
        if offset.saturating_add(len as u64) > self.len() {
            return Err(Error::damage(format!("{} is cut short", self.name)));
        }
        read_exactly(&file, offset, len).map_err(|error| self.dir.failure(&self.name, error))
    }

    /// Makes the segment's bytes and its name durable. It is free if they are already.
    pub fn sync(&self) -> Result<()> {
        let mut synced_len = self.synced_len.lock();
        let already_synced = synced_len.clone()?;
        // Both are read before the flush, so that a record which is appended during it does not count.
        let is_ended = self.is_ended.load(SeqCst);
        let len = self.len();
        if already_synced < len {
            let file = self.file()?;
            if already_synced == 0 {
                // The log's own directory may be as new as the segment.
                self.dir.sync_name(&self.name)?;
            }
            // The kernel reports a failed write once. A second try would succeed, and prove nothing.
            *synced_len = self.flush(&file, len).map(|()| len);
            self.has_failed.store(synced_len.is_err(), SeqCst);
            synced_len.clone()?;
        }
        if is_ended {
            self.writing.lock().take();
        }
        Ok(())
    }

    /// Fails if the file that is being written has lost its name. It then counts as failed, so the
    /// next checkpoint copies its data.
    pub fn check_name(&self) -> Result<()> {
        let mut synced_len = self.synced_len.lock();
        let writing = self.writing.lock().clone();
        if let Some(file) = writing
            && !self.dir.still_has(&self.name, &file, self.len())?
        {
            *synced_len = Err(self.dir.missing(&self.name));
            self.has_failed.store(true, SeqCst);
            return Err(self.dir.missing(&self.name));
        }
        Ok(())
    }

    fn flush(&self, file: &File, len: u64) -> Result<()> {
        file.sync_data().context(|| &self.name)?;
        if self.dir.still_has(&self.name, file, len)? {
            Ok(())
        } else {
            Err(self.dir.missing(&self.name))
        }
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        self.writing.get_mut().take();
        if *self.is_doomed.get_mut()
            && let Err(error) = self.dir.remove(&self.name)
        {
            tracing::warn!("cannot delete {error}");
        }
    }
}

impl std::fmt::Debug for Segment {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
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

    /// The offset in the segment at which it ends.
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.len.into())
    }

    /// Reads the block, and checks it.
    pub fn read(&self) -> Result<Vec<u8>> {
        let bytes = self.segment.read(self.offset, self.len as usize)?;
        if Self::checksum(&bytes) != self.checksum {
            let path = &self.segment.name;
            let message = format!("pending data at byte {} of {path} is damaged", self.offset);
            return Err(Error::damage(message));
        }
        Ok(bytes)
    }
}
