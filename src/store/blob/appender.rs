//! Writing groups to the ends of new blob files.

use std::fs::File;
use std::io::IoSlice;
use std::sync::Arc;

use nix::errno::Errno;

use super::file::{BlobFile, Location, Side};
use super::record::RecordHeader;
use crate::error::{Context, Result};
use crate::lock::Mutex;
use crate::object::Encode;
use crate::store::disk::dir::RepoDir;
use crate::store::disk::files::{start_writeback, write_all_at};
use crate::store::disk::room::{Purpose, Room};
use crate::store::tables::{Batch, Table};

/// A file takes no more groups once it has this size. It is the most that losing one can cost.
const FILE_BYTES: u64 = 64 << 20;
/// The kernel is told to start writing after this much.
const WRITEBACK_BYTES: u64 = 4 << 20;

/// The reserve for blob files of this size: enough to forget, and to begin moving groups.
pub(in crate::store) fn reserve_for(blob_bytes: u64) -> u64 {
    (blob_bytes / 32).clamp(80 << 10, 16 << 20)
}

/// Gives out the numbers of new files. All the appenders of a repository share one.
#[derive(Default)]
pub(in crate::store) struct FileNumbers(Mutex<Option<u64>>);

impl FileNumbers {
    /// The lowest number that has not been given out.
    pub fn peek(&self, dir: &RepoDir) -> Result<u64> {
        if let Some(next) = *self.0.lock() {
            return Ok(next);
        }
        let after_last = BlobFile::list(dir)?.last().map_or(1, |last| last.number + 1);
        Ok(*self.0.lock().get_or_insert(after_last))
    }

    /// Keeps the numbers below `next` from being given out, as that of a file which is missing.
    pub fn skip_to(&self, dir: &RepoDir, next: u64) -> Result<()> {
        let next = next.max(self.peek(dir)?);
        let mut current = self.0.lock();
        *current = (*current).max(Some(next));
        Ok(())
    }

    fn take(&self, dir: &RepoDir) -> Result<u64> {
        let first = self.peek(dir)?;
        let mut next = self.0.lock();
        let number = next.unwrap_or(first);
        *next = Some(number + 1);
        Ok(number)
    }
}

/// Rows may lead to what it has appended once `sync` has returned. Dropping it takes the rest back.
pub(in crate::store) struct Appender {
    dir: Arc<RepoDir>,
    room: Arc<Room>,
    numbers: Arc<FileNumbers>,
    /// The files that are not full, or not synced. Oldest first.
    files: Vec<OpenFile>,
}

struct OpenFile {
    name: BlobFile,
    file: File,
    len: u64,
    /// The kernel has been told to write up to here.
    started: u64,
    synced: u64,
}

impl Appender {
    pub fn new(dir: &Arc<RepoDir>, room: &Arc<Room>, numbers: &Arc<FileNumbers>) -> Self {
        Self { dir: dir.clone(), room: room.clone(), numbers: numbers.clone(), files: Vec::new() }
    }

    /// Whether a file has been filled since the last `sync`.
    pub fn has_full_file(&self) -> bool {
        self.files.iter().any(|open| open.len >= FILE_BYTES)
    }

    /// If this fails, the file is as it was.
    pub fn append(
        &mut self,
        side: Side,
        header: RecordHeader,
        group: &[u8],
        purpose: Purpose,
    ) -> Result<Location> {
        let room = self.room.clone();
        room.spend(purpose, header.record_len(), || self.try_append(side, header, group))
    }

    fn try_append(&mut self, side: Side, header: RecordHeader, group: &[u8]) -> Result<Location> {
        // A file that has been deleted since it was synced must not cost the new groups too.
        let is_gone = |open: &OpenFile| {
            open.len == open.synced
                && self.dir.still_has(&open.name.name(), &open.file, open.len).is_ok_and(|has| !has)
        };
        self.files.retain(|open| open.name.side != side || !is_gone(open));
        let is_usable = |open: &OpenFile| open.name.side == side && open.len < FILE_BYTES;
        let index = match self.files.iter().position(is_usable) {
            Some(index) => index,
            None => self.start_file(side)?,
        };
        let open = &mut self.files[index];
        let header_bytes = header.to_bytes();
        let mut parts = [IoSlice::new(&header_bytes), IoSlice::new(group)];
        if let Err(error) = write_all_at(&open.file, &mut parts, open.len) {
            // This frees the room. If it fails too, the next record is written over the torn one.
            _ = open.file.set_len(open.len);
            return Err(error).context(|| open.name.name());
        }
        let location = Location { file: open.name, offset: open.len };
        open.len += header.record_len();
        if open.len - open.started >= WRITEBACK_BYTES {
            start_writeback(&open.file, open.started..open.len);
            open.started = open.len;
        }
        Ok(location)
    }

    fn start_file(&mut self, side: Side) -> Result<usize> {
        loop {
            let name = BlobFile { number: self.numbers.take(&self.dir)?, side };
            match self.dir.create_file(&name.name()) {
                Ok(file) => {
                    self.files.push(OpenFile { name, file, len: 0, started: 0, synced: 0 });
                    return Ok(self.files.len() - 1);
                }
                // Somebody has put a file back.
                Err(error) if error.is(Errno::EEXIST) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Makes all that was appended durable, adds the files' rows to `batch`, and counts the new
    /// bytes. If this fails, they are taken back: a second sync would succeed and prove nothing.
    pub fn sync(&mut self, batch: &mut Batch) -> Result<u64> {
        if let Err(error) = self.sync_files() {
            self.close();
            return Err(error);
        }
        let mut new_bytes = 0;
        for open in self.files.iter_mut().filter(|open| open.len > open.synced) {
            batch.put(Table::Files, &open.name.key(), &open.len.to_bytes());
            new_bytes += open.len - open.synced;
            open.synced = open.len;
            open.started = open.len;
        }
        self.files.retain(|open| open.len < FILE_BYTES);
        Ok(new_bytes)
    }

    fn sync_files(&self) -> Result<()> {
        let unsynced = || self.files.iter().filter(|open| open.len > open.synced);
        // The files then wait for the disk at the same time.
        for open in unsynced().skip(1) {
            start_writeback(&open.file, open.synced..open.len);
        }
        for open in unsynced() {
            let name = open.name.name();
            open.file.sync_data().context(|| &name)?;
            if open.synced == 0 {
                self.dir.sync_name(&name)?;
            }
            if !self.dir.still_has(&name, &open.file, open.len)? {
                return Err(self.dir.missing(&name));
            }
        }
        Ok(())
    }

    /// Cuts off what has not been synced, and lets go of the files. The next group begins a new one.
    pub fn close(&mut self) {
        for open in self.files.drain(..) {
            let name = open.name.name();
            drop(open.file);
            // Bytes that stay are garbage, which the next collection removes.
            if open.synced == 0 {
                _ = self.dir.remove(&name);
            } else if open.len > open.synced {
                _ = self.dir.shorten(&name, open.synced);
            }
        }
    }
}

impl Drop for Appender {
    fn drop(&mut self) {
        self.close();
    }
}
