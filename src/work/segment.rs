//! One file of a branch's log, and the blocks of written data in it.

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
pub(super) const MAX_BLOCK: usize = 128 << 10;

/// An append-only file. Whoever holds it can read it, even after it has been deleted.
#[derive(Debug)]
pub(super) struct Segment {
    pub number: u64,
    pub path: PathBuf,
    /// `None` if a checkpoint names the segment and it is gone.
    file: Option<File>,
    pub len: AtomicU64,
    /// How much is known to be on the disk. An error stays, since the kernel reports it only once.
    synced: Mutex<Result<u64>>,
}

impl Segment {
    pub fn new(number: u64, path: PathBuf, file: Option<File>, len: u64) -> Arc<Self> {
        Arc::new(Self { number, path, file, len: AtomicU64::new(len), synced: Mutex::leaf(Ok(0)) })
    }

    pub fn file(&self) -> Result<&File> {
        let missing = || Error::damage(format!("{} is missing", self.path.display()));
        self.file.as_ref().ok_or_else(missing)
    }

    pub fn read(&self, at: u64, len: usize) -> Result<Vec<u8>> {
        if at.saturating_add(len as u64) > self.len.load(SeqCst) {
            self.file()?;
            return Err(Error::damage(format!("{} is cut short", self.path.display())));
        }
        let mut bytes = vec![0; len];
        self.file()?.read_exact_at(&mut bytes, at).context(|| self.path.display())?;
        Ok(bytes)
    }

    /// Makes the segment's bytes and its name durable.
    pub fn sync(&self) -> Result<()> {
        let mut synced = self.synced.lock();
        let (done, len) = (synced.clone()?, self.len.load(SeqCst));
        let Some(file) = self.file.as_ref().filter(|_| done < len) else { return Ok(()) };
        if done == 0 {
            // The log's own directory may be as new as the segment.
            for folder in self.path.ancestors().skip(1).take(3) {
                File::open(folder)?.sync_all()?;
            }
        }
        *synced = file.sync_data().map(|()| len).context(|| self.path.display());
        synced.clone().map(|_| ())
    }
}

/// Data from one write, where it lies in the log.
#[derive(Clone, Debug)]
pub(super) struct Block {
    pub segment: Arc<Segment>,
    pub at: u64,
    pub len: u32,
    pub checksum: u64,
}

impl Block {
    pub fn checksum(bytes: &[u8]) -> u64 {
        XxHash3_64::oneshot(bytes)
    }

    pub fn read(&self) -> Result<Vec<u8>> {
        let bytes = self.segment.read(self.at, self.len as usize)?;
        if Self::checksum(&bytes) != self.checksum {
            let path = self.segment.path.display();
            return Err(Error::damage(format!(
                "pending data at byte {} of {path} is damaged",
                self.at
            )));
        }
        Ok(bytes)
    }
}
