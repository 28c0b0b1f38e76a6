//! A branch's log: each change, with its data, appended before the change is made.
//!
//! One order for data and names means that whatever prefix survives a power cut is a state that
//! `work/` really had, and that `fsync` costs one flush of one file.

use std::collections::BTreeMap;
use std::fs;
use std::io::IoSlice;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use nix::errno::Errno;
use twox_hash::XxHash3_64;

use super::files::LogId;
use super::record::RecordHeader;
use super::segment::Segment;
use super::witness::{Progressed, Witness};
use crate::error::{Context, Result};
use crate::store::{Purpose, RepoDir, Room, Store, write_all_at};

/// A segment ends at this fraction of the disk's free space, within the bounds below. Space comes
/// back a segment at a time, so deleting what filled a disk must leave whole segments dead.
const SEGMENTS_PER_FREE_SPACE: u64 = 8;
const MIN_SEGMENT_BYTES: u64 = 4 << 20;
const MAX_SEGMENT_BYTES: u64 = 128 << 20;
/// How many zeros are written ahead of the records at a time.
const PADDING_BYTES: usize = 256 << 10;
/// With more segments than this waiting for a sync, the oldest gets one, to free its descriptor.
const MAX_OPEN_SEGMENTS: usize = 12;

/// Where a log stood at a checkpoint, and so where replay starts.
#[derive(Clone, Copy, Debug)]
pub(in crate::work) struct LogStart {
    pub id: LogId,
    pub segment: u64,
    pub sequence: u64,
}

/// A log that is open. The layer's lock guards it, so there is one appender at a time.
pub(in crate::work) struct Log {
    pub id: LogId,
    pub(super) dir: Arc<RepoDir>,
    pub(super) room: Arc<Room>,
    witness: Witness,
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
    pub(super) fn open(store: &Store, start: LogStart) -> Result<Self> {
        let dir = store.dir();
        let segments = find_segments(dir, start)?;
        let after_last = segments.keys().last().map_or(0, |last| last.saturating_add(1));
        let next_segment = after_last.max(start.segment);
        Ok(Self {
            id: start.id,
            dir: dir.clone(),
            room: store.room().clone(),
            witness: Witness::new(start.id),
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

    /// Goes on after all that the log is known to have had, even if that is lost.
    pub(super) fn skip_past(&mut self, progressed: Progressed) {
        self.sequence = self.sequence.max(progressed.synced);
        self.next_segment = self.next_segment.max(progressed.segments);
    }

    /// The segment with this number. If it is gone, reading it fails.
    pub(super) fn segment(&self, number: u64) -> Arc<Segment> {
        match self.segments.get(&number) {
            Some(segment) => segment.clone(),
            None => Arc::new(Segment::found(&self.dir, number, self.id.segment(number), 0, 0)),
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

    /// The segment at whose end the next record will lie. It is created if need be.
    pub fn active_segment(&mut self, purpose: Purpose) -> Result<Arc<Segment>> {
        if let Some(active) = &self.active
            && active.len() < self.active_limit
            && !active.has_failed()
        {
            return Ok(active.clone());
        }
        self.end_active();
        self.room.clone().spend(purpose, 0, || self.start_segment())
    }

    fn start_segment(&mut self) -> Result<Arc<Segment>> {
        let open: Vec<_> = self.segments.values().filter(|segment| segment.is_open()).collect();
        if open.len() >= MAX_OPEN_SEGMENTS
            && let Some(oldest) = open.iter().find(|segment| !segment.has_failed())
        {
            // The segment remembers a failure, for the next sync of the log to deal with.
            _ = oldest.sync();
        }
        let share = self.dir.free_bytes()? / SEGMENTS_PER_FREE_SPACE;
        self.active_limit = share.clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES);

        let number = self.next_segment;
        let segment = Arc::new(Segment::create(&self.dir, number, self.id.segment(number))?);
        self.next_segment = number + 1;
        self.padded_to = 0;
        self.segments.insert(number, segment.clone());
        self.active = Some(segment.clone());
        self.tell_witness();
        Ok(segment)
    }

    fn end_active(&mut self) {
        if let Some(active) = self.active.take() {
            active.end();
        }
    }

    fn tell_witness(&mut self) {
        self.witness
            .tell(&self.dir, Progressed { synced: self.synced, segments: self.next_segment });
    }

    /// Appends one record to `segment`, which must be the active one. It survives a kill at once,
    /// and a power cut after the next sync.
    pub(in crate::work) fn append(
        &mut self,
        segment: &Segment,
        ops: &[u8],
        data: &[u8],
        purpose: Purpose,
    ) -> Result<()> {
        let header = RecordHeader {
            data_len: data.len().try_into().map_err(|_| Errno::EFBIG)?,
            ops_len: ops.len().try_into().map_err(|_| Errno::EFBIG)?,
            sequence: self.sequence,
            synced: self.synced,
            ops_checksum: XxHash3_64::oneshot(ops),
        };
        let header_bytes = header.to_bytes(self.id.0);
        let start = segment.len();
        let file = segment.file()?;
        // If this stops part of the way, the length and the sequence number stay, so the next
        // record overwrites the torn one. Until then replay refuses it, since its operations come
        // last.
        self.room.spend(purpose, header.record_len(), || {
            let mut parts = [IoSlice::new(&header_bytes), IoSlice::new(data), IoSlice::new(ops)];
            write_all_at(&file, &mut parts, start).context(|| &segment.name)
        })?;
        segment.set_len(start + header.record_len());
        self.sequence += 1;
        Ok(())
    }

    /// Notes that the records below `sequence` are durable, so that replay can tell their loss from
    /// a torn end. With `may_append`, an empty record says so too.
    pub fn note_synced(&mut self, sequence: u64, may_append: bool) {
        // A checkpoint or another sync may have got further in the meantime.
        self.synced = self.synced.max(sequence);
        self.tell_witness();
        if may_append {
            // The changes are durable even if this fails.
            _ = self.append_sync_mark();
        }
    }

    fn append_sync_mark(&mut self) -> Result<()> {
        let segment = self.active_segment(Purpose::Growth)?;
        self.append(&segment, &[], &[], Purpose::Growth)?;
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
        self.end_active();
        self.rotated_at = self.next_segment;
        LogStart { id: self.id, segment: self.next_segment, sequence: self.sequence }
    }

    /// Takes out the segments whose numbers `keep` rejects. The log must have just been rotated.
    ///
    /// They are deleted when the result is dropped, which can be slow, and nobody else holds them.
    pub(super) fn prune(&mut self, keep: impl Fn(u64) -> bool) -> Vec<Arc<Segment>> {
        let unused = self.segments.extract_if(.., |number, _| !keep(*number));
        unused.map(|(_, segment)| segment).inspect(|segment| segment.doom()).collect()
    }

    /// Deletes the whole log.
    pub fn delete(&mut self) {
        self.rotate();
        self.segments.clear();
        self.witness = Witness::new(self.id);
        if let Err(error) = self.id.remove_files(&self.dir) {
            tracing::warn!("cannot delete {error}");
        }
    }
}

fn find_segments(dir: &Arc<RepoDir>, start: LogStart) -> Result<BTreeMap<u64, Arc<Segment>>> {
    let mut segments = BTreeMap::new();
    for number in start.id.segments(dir)? {
        let name = start.id.segment(number);
        let len = fs::metadata(dir.file(&name)).map_err(|error| dir.failure(&name, error))?.len();
        // The checkpoint has synced those that it uses.
        let synced_len = if number < start.segment { len } else { 0 };
        segments.insert(number, Arc::new(Segment::found(dir, number, name, len, synced_len)));
    }
    Ok(segments)
}
