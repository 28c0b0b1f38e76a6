//! A branch's log: each change, with its data, appended before the change is made.
//!
//! One order for data and names means that whatever prefix survives a power cut is a state that
//! `work/` really had, and that `fsync` costs one flush of one file.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;
use nix::sys::statvfs::statvfs;
use nix::sys::uio::pwritev;
use twox_hash::XxHash3_64;

use super::record::RecordHeader;
use super::segment::Segment;
use crate::error::{Context, Result};

/// A segment ends at this fraction of the disk's free space, within the bounds below. Space comes
/// back a segment at a time, so deleting what filled a disk must leave whole segments dead.
const SEGMENTS_PER_FREE_SPACE: u64 = 8;
const MIN_SEGMENT_BYTES: u64 = 4 << 20;
const MAX_SEGMENT_BYTES: u64 = 128 << 20;
/// How many zeros are written ahead of the records at a time.
const PADDING_BYTES: usize = 256 << 10;

/// Where a log stood at a checkpoint, and so where replay starts.
#[derive(Clone, Copy, Debug)]
pub(in crate::work) struct LogStart {
    /// Names the log's directory and seeds its checksums.
    pub id: u64,
    pub segment: u64,
    pub sequence: u64,
}

/// A log that is open. The layer's lock guards it, so there is one appender at a time.
pub(in crate::work) struct Log {
    pub id: u64,
    directory: PathBuf,
    /// By number. Those from before the checkpoint are kept only for the data in them.
    pub segments: BTreeMap<u64, Arc<Segment>>,
    /// The segment that is being appended to.
    active: Option<Arc<Segment>>,
    /// The active segment takes no more records once it has this many bytes.
    active_limit: u64,
    /// Where the zeros end that follow the active segment's records.
    padded_to: u64,
    next_segment: u64,
    /// The number of the first segment after the last call of `rotate`.
    rotated_at: u64,
    /// The sequence number of the next record.
    pub sequence: u64,
    /// The changes with a lower sequence number than this survive a power cut.
    pub synced: u64,
}

impl Log {
    /// Opens the segments that are there, for reading. Appending starts a new one, so a torn end is
    /// never written over.
    pub(super) fn open(repository: &Path, start: LogStart) -> Result<Self> {
        let directory = repository.join(format!("work/{:016x}", start.id));
        let segments = open_segments(&directory)?;
        let after_last = segments.keys().last().map_or(0, |last| last + 1);
        let next_segment = after_last.max(start.segment);
        Ok(Self {
            id: start.id,
            directory,
            segments,
            active: None,
            active_limit: 0,
            padded_to: 0,
            next_segment,
            rotated_at: next_segment,
            sequence: start.sequence,
            synced: start.sequence,
        })
    }

    /// The segment with this number. If it is gone, reading it fails.
    pub(super) fn segment(&self, number: u64) -> Arc<Segment> {
        match self.segments.get(&number) {
            Some(segment) => segment.clone(),
            None => Segment::new(number, self.segment_path(number), None, 0),
        }
    }

    pub fn all_segments(&self) -> Vec<Arc<Segment>> {
        self.segments.values().cloned().collect()
    }

    pub fn segments_since_rotation(&self) -> Vec<Arc<Segment>> {
        self.segments.range(self.rotated_at..).map(|(_, segment)| segment.clone()).collect()
    }

    /// The size of all the segments, whether their data is live or dead.
    pub fn bytes(&self) -> u64 {
        self.segments.values().map(|segment| segment.len()).sum()
    }

    fn segment_path(&self, number: u64) -> PathBuf {
        self.directory.join(format!("{number:08}"))
    }

    /// The segment at whose end the next record will lie. It is created if need be.
    pub(super) fn active_segment(&mut self) -> Result<Arc<Segment>> {
        if let Some(active) = &self.active
            && active.len() < self.active_limit
        {
            return Ok(active.clone());
        }
        self.start_segment().context(|| self.directory.display().to_string())
    }

    fn start_segment(&mut self) -> Result<Arc<Segment>> {
        fs::create_dir_all(&self.directory)?;
        let disk = statvfs(&self.directory)?;
        let free_bytes = disk.blocks_available().saturating_mul(disk.fragment_size());
        self.active_limit =
            (free_bytes / SEGMENTS_PER_FREE_SPACE).clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES);

        let number = self.next_segment;
        let path = self.segment_path(number);
        let file = File::options().read(true).write(true).create_new(true).open(&path)?;
        let segment = Segment::new(number, path, Some(file), 0);
        self.next_segment = number + 1;
        self.padded_to = 0;
        self.segments.insert(number, segment.clone());
        self.active = Some(segment.clone());
        Ok(segment)
    }

    /// Appends one record. It survives a kill at once, and a power cut after the next sync.
    pub fn append(&mut self, ops: &[u8], data: &[u8]) -> Result<()> {
        let segment = self.active_segment()?;
        let header = RecordHeader {
            data_len: data.len().try_into().map_err(|_| Errno::EFBIG)?,
            ops_len: ops.len().try_into().map_err(|_| Errno::EFBIG)?,
            sequence: self.sequence,
            synced: self.synced,
            ops_checksum: XxHash3_64::oneshot(ops),
        };
        let header_bytes = header.to_bytes(self.id);
        let mut parts = [IoSlice::new(&header_bytes), IoSlice::new(data), IoSlice::new(ops)];
        let start = segment.len();
        // If this stops part of the way, the length and the sequence number stay, so the next
        // record overwrites the torn one. Until then replay refuses it, since its operations come
        // last.
        write_all_at(segment.file()?, &mut parts, start)?;
        segment.set_len(start + header.record_len());
        self.sequence += 1;
        Ok(())
    }

    /// Appends an empty record, whose header tells replay how far the log has been synced.
    pub fn append_sync_mark(&mut self) -> Result<()> {
        self.append(&[], &[])?;
        self.pad()
    }

    /// Writes zeros ahead of the records, for a writer that syncs often. Syncing an overwrite needs
    /// no commit of the underlying filesystem's journal, as syncing a longer file does.
    fn pad(&mut self) -> Result<()> {
        let Some(segment) = &self.active else { return Ok(()) };
        let end = segment.len();
        if self.padded_to < end {
            segment.file()?.write_all_at(&vec![0; PADDING_BYTES], end)?;
            self.padded_to = end + PADDING_BYTES as u64;
        }
        Ok(())
    }

    /// Ends the active segment, and says where the next record will be.
    pub fn rotate(&mut self) -> LogStart {
        self.active = None;
        self.rotated_at = self.next_segment;
        LogStart { id: self.id, segment: self.next_segment, sequence: self.sequence }
    }

    /// Deletes the segments whose numbers `keep` rejects. The log must have just been rotated.
    ///
    /// Their space is freed when the result is dropped, which can be slow.
    pub(super) fn prune(&mut self, keep: impl Fn(u64) -> bool) -> Vec<Arc<Segment>> {
        let mut deleted = Vec::new();
        for (number, segment) in std::mem::take(&mut self.segments) {
            if keep(number) {
                self.segments.insert(number, segment);
                continue;
            }
            if let Err(error) = fs::remove_file(&segment.path) {
                tracing::warn!("cannot delete {}: {error}", segment.path.display());
            }
            deleted.push(segment);
        }
        deleted
    }

    /// Deletes the whole log.
    pub fn delete(&mut self) {
        self.rotate();
        self.prune(|_| false);
        // It may never have been made.
        _ = fs::remove_dir(&self.directory);
    }
}

fn open_segments(directory: &Path) -> Result<BTreeMap<u64, Arc<Segment>>> {
    let mut segments = BTreeMap::new();
    let entries = match fs::read_dir(directory) {
        // The directory is made with the first segment.
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(segments),
        entries => entries.context(|| directory.display())?,
    };
    for entry in entries {
        let path = entry?.path();
        let Some(number) = segment_number(&path) else { continue };
        let file = File::open(&path).context(|| path.display())?;
        let len = file.metadata()?.len();
        segments.insert(number, Segment::new(number, path, Some(file), len));
    }
    Ok(segments)
}

/// `None` for a file whose name is no number, and which is therefore not a segment.
fn segment_number(path: &Path) -> Option<u64> {
    path.file_name()?.to_str()?.parse().ok()
}

/// Writes all of `parts` at `offset`, as a rule with one system call.
fn write_all_at(file: &File, mut parts: &mut [IoSlice], mut offset: u64) -> Result<()> {
    while !parts.is_empty() {
        match pwritev(file, parts, offset as i64) {
            Ok(written) => {
                IoSlice::advance_slices(&mut parts, written);
                offset += written as u64;
            }
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}
