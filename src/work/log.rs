//! A branch's log: each change, with its data, appended before the change is made.
//!
//! One order for data and names means that whatever prefix survives a power cut is a state that
//! `work/` really had, and that `fsync` costs one flush of one file.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{ErrorKind, IoSlice};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;
use twox_hash::XxHash3_64;

use super::segment::Segment;
use crate::error::{Context, Result};

/// A segment ends at an eighth of the disk's free space, within these bounds. Space comes back a
/// segment at a time, so deleting what filled a disk must leave whole segments dead.
const MIN_SEGMENT_BYTES: u64 = 4 << 20;
const MAX_SEGMENT_BYTES: u64 = 128 << 20;
const PADDING_BYTES: usize = 256 << 10;
pub(super) const MAGIC: [u8; 4] = *b"rvl1";

/// Where a log stood at a checkpoint.
#[derive(Clone, Copy, Debug)]
pub(super) struct LogStart {
    /// Names the log's directory and seeds its checksums.
    pub id: u64,
    pub segment: u64,
    pub sequence: u64,
}

/// The fixed start of a record. The data follows, and then the encoded operations.
pub(super) struct Header {
    pub data_len: u32,
    pub ops_len: u32,
    pub sequence: u64,
    /// Records before this one were on the disk when this record was written.
    pub synced: u64,
    pub ops_checksum: u64,
}

impl Header {
    pub const LEN: usize = 44;

    fn to_bytes(&self, log: u64) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(Self::LEN);
        bytes.extend(MAGIC);
        bytes.extend([self.data_len, self.ops_len].map(u32::to_le_bytes).as_flattened());
        bytes.extend(
            [self.sequence, self.synced, self.ops_checksum].map(u64::to_le_bytes).as_flattened(),
        );
        bytes.extend(XxHash3_64::oneshot_with_seed(log, &bytes).to_le_bytes());
        bytes
    }

    /// The header at the start of `bytes`, if a whole and undamaged one of this log is there.
    pub fn parse(bytes: &[u8], log: u64) -> Option<Self> {
        let (fields, checksum) = bytes.get(..Self::LEN)?.split_last_chunk()?;
        let intact = || XxHash3_64::oneshot_with_seed(log, fields) == u64::from_le_bytes(*checksum);
        let (lengths, numbers) = fields.strip_prefix(&MAGIC).filter(|_| intact())?.split_at(8);
        let (&[data_len, ops_len], &[sequence, synced, ops_checksum]) =
            (lengths.as_chunks().0, numbers.as_chunks().0)
        else {
            return None;
        };
        Some(Self {
            data_len: u32::from_le_bytes(data_len),
            ops_len: u32::from_le_bytes(ops_len),
            sequence: u64::from_le_bytes(sequence),
            synced: u64::from_le_bytes(synced),
            ops_checksum: u64::from_le_bytes(ops_checksum),
        })
    }
}

pub(super) struct Log {
    pub id: u64,
    folder: PathBuf,
    pub segments: BTreeMap<u64, Arc<Segment>>,
    /// The segment that is being appended to.
    active: Option<Arc<Segment>>,
    active_limit: u64,
    /// Where the zeros end that follow the active segment's records.
    padded_to: u64,
    next_segment: u64,
    /// The first segment after the last cut.
    cut_at: u64,
    /// The number of the next record.
    pub sequence: u64,
    pub synced: u64,
}

impl Log {
    /// Opens the segments that are there. Appending starts a new one.
    pub fn open(repository: &Path, start: LogStart) -> Result<Self> {
        let folder = repository.join(format!("work/{:016x}", start.id));
        let mut segments = BTreeMap::new();
        let entries = match fs::read_dir(&folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            entries => Some(entries.context(|| folder.display())?),
        };
        for entry in entries.into_iter().flatten() {
            let path = entry?.path();
            let Some(number) = path.file_name().and_then(|name| name.to_str()?.parse().ok()) else {
                continue;
            };
            let file = File::open(&path).context(|| path.display())?;
            let len = file.metadata()?.len();
            segments.insert(number, Segment::new(number, path, Some(file), len));
        }
        let next_segment = segments.keys().last().map_or(0, |last| last + 1).max(start.segment);
        let LogStart { id, sequence, .. } = start;
        Ok(Self {
            id,
            folder,
            segments,
            active: None,
            active_limit: 0,
            padded_to: 0,
            next_segment,
            cut_at: next_segment,
            sequence,
            synced: sequence,
        })
    }

    /// The segment with this number. If it is gone, reading it fails.
    pub fn segment(&self, number: u64) -> Arc<Segment> {
        let missing = || Segment::new(number, self.segment_path(number), None, 0);
        self.segments.get(&number).cloned().unwrap_or_else(missing)
    }

    fn segment_path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{number:08}"))
    }

    /// Where the data of the next record will lie.
    pub fn next_data(&mut self) -> Result<(Arc<Segment>, u64)> {
        let segment = match self
            .active
            .clone()
            .filter(|active| active.len.load(SeqCst) < self.active_limit)
        {
            Some(active) => active,
            None => self.start_segment().context(|| self.folder.display().to_string())?,
        };
        let at = segment.len.load(SeqCst) + Header::LEN as u64;
        Ok((segment, at))
    }

    fn start_segment(&mut self) -> Result<Arc<Segment>> {
        fs::create_dir_all(&self.folder)?;
        let disk = nix::sys::statvfs::statvfs(&self.folder)?;
        let free = disk.blocks_available().saturating_mul(disk.fragment_size());
        self.active_limit = (free / 8).clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES);
        let (number, path) = (self.next_segment, self.segment_path(self.next_segment));
        let file = File::options().read(true).write(true).create_new(true).open(&path)?;
        let segment = Segment::new(number, path, Some(file), 0);
        (self.next_segment, self.padded_to) = (number + 1, 0);
        self.segments.insert(number, segment.clone());
        self.active = Some(segment.clone());
        Ok(segment)
    }

    /// Appends one record. If this fails, the next record overwrites what was written of it.
    pub fn append(&mut self, ops: &[u8], data: &[u8]) -> Result<()> {
        let (segment, _) = self.next_data()?;
        let header = Header {
            data_len: data.len().try_into().map_err(|_| Errno::EFBIG)?,
            ops_len: ops.len().try_into().map_err(|_| Errno::EFBIG)?,
            sequence: self.sequence,
            synced: self.synced,
            ops_checksum: XxHash3_64::oneshot(ops),
        };
        let header = header.to_bytes(self.id);
        let mut parts = &mut [&header[..], data, ops].map(IoSlice::new)[..];
        let mut at = segment.len.load(SeqCst);
        while !parts.is_empty() {
            match nix::sys::uio::pwritev(segment.file()?, parts, at as i64) {
                Err(Errno::EINTR) => {}
                written => {
                    let written = written?;
                    IoSlice::advance_slices(&mut parts, written);
                    at += written as u64;
                }
            }
        }
        segment.len.store(at, SeqCst);
        self.sequence += 1;
        Ok(())
    }

    /// Writes zeros ahead of the records, for a writer that syncs often. Syncing an overwrite needs
    /// no commit of the underlying filesystem's journal, as syncing a longer file does.
    pub fn pad(&mut self) -> Result<()> {
        let Some(segment) = &self.active else { return Ok(()) };
        let end = segment.len.load(SeqCst);
        if self.padded_to < end {
            segment.file()?.write_all_at(&vec![0; PADDING_BYTES], end)?;
            self.padded_to = end + PADDING_BYTES as u64;
        }
        Ok(())
    }

    /// Ends the active segment, and says where the next record will be.
    pub fn cut(&mut self) -> LogStart {
        (self.active, self.cut_at) = (None, self.next_segment);
        LogStart { id: self.id, segment: self.next_segment, sequence: self.sequence }
    }

    pub fn since_cut(&self) -> Vec<Arc<Segment>> {
        self.segments.range(self.cut_at..).map(|(_, segment)| segment.clone()).collect()
    }

    pub fn bytes(&self) -> u64 {
        self.segments.values().map(|segment| segment.len.load(SeqCst)).sum()
    }

    /// Deletes the segments that `keep` rejects. Their space is freed when the result is dropped,
    /// which can be slow.
    pub fn prune(&mut self, keep: impl Fn(u64) -> bool) -> Vec<Arc<Segment>> {
        let (kept, dead): (BTreeMap<_, _>, _) =
            std::mem::take(&mut self.segments).into_iter().partition(|(number, _)| keep(*number));
        self.segments = kept;
        for segment in dead.values() {
            if let Err(error) = fs::remove_file(&segment.path) {
                tracing::warn!("cannot delete {}: {error}", segment.path.display());
            }
        }
        dead.into_values().collect()
    }

    /// Deletes the whole log.
    pub fn delete(&mut self) {
        self.prune(|_| false);
        // It may never have been made.
        _ = fs::remove_dir(&self.folder);
    }
}
