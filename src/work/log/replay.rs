//! Reading a log back after a crash, and telling a torn end from damage.
//!
//! Replay yields an unbroken run of whole records from the checkpoint on, and so a state that
//! `work/` really had. It changes no segment, so a crash during replay leaves all as it was.

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::append::Log;
use super::op::Op;
use super::record::{MAGIC, RecordHeader};
use super::recovery::Interruption;
use super::segment::Segment;
use super::witness::Progressed;
use crate::error::{ErrorKind, Result};

/// How much is read at a time when searching for headers.
const SEARCH_STEP_BYTES: usize = 1 << 20;

/// A record whose header and operations are whole. Its data has not been checked.
struct LogRecord {
    header: RecordHeader,
    encoded_ops: Bytes,
}

/// The part of a segment that was last read. Most records are small, and many come in one read.
struct Window<'a> {
    segment: &'a Segment,
    start: u64,
    bytes: Bytes,
}

impl Window<'_> {
    const BYTES: u64 = 32 << 10;

    /// `offset` is no lower than in the last call. The bytes are a copy, which an operation may keep.
    fn read(&mut self, offset: u64, len: usize) -> Result<Bytes> {
        if offset + len as u64 > self.start + self.bytes.len() as u64 {
            let ahead = self.segment.len().saturating_sub(offset).min(Self::BYTES) as usize;
            self.bytes = self.segment.read(offset, len.max(ahead))?.into();
            self.start = offset;
        }
        Ok(Bytes::copy_from_slice(&self.bytes[(offset - self.start) as usize..][..len]))
    }
}

/// What came of a replay.
pub(super) struct Replayed {
    pub ops: Vec<Op>,
    /// Their size in the log.
    pub ops_bytes: u64,
    /// Whether records are gone that had been synced, or segments that had been begun.
    pub has_lost_some: bool,
}

/// The operations that were logged from `first_segment` on. `log.sequence` goes from the number of
/// the first record to the one after the last.
///
/// The run ends at the first record that is not whole. That is normal after a power cut, unless a
/// later record or the witness shows that it had been synced.
pub(super) fn replay(
    log: &mut Log,
    first_segment: u64,
    witnessed: Progressed,
    after: Interruption,
) -> Result<Replayed> {
    let first_sequence = log.sequence;
    // The operations of each record, in the order of the sequence numbers.
    let mut records: Vec<Vec<Op>> = Vec::new();
    let mut ops_bytes = 0;
    // All below this sequence number was on the disk, by the word of the witness or some header.
    let mut synced = first_sequence.max(witnessed.synced);

    for (_, segment) in log.segments.range(first_segment..) {
        let mut offset = 0;
        let mut window = Window { segment, start: 0, bytes: Bytes::new() };
        while let Some(record) = read_record(log, &mut window, offset)? {
            // After a power cut, a later segment may have survived the end of an earlier one. Its
            // records build on those that are lost, so none may be taken across a gap.
            if record.header.sequence != first_sequence + records.len() as u64 {
                break;
            }
            offset += record.header.record_len();
            ops_bytes += u64::from(record.header.ops_len);
            records.push(Op::decode_all(record.encoded_ops, log)?);
            synced = synced.max(record.header.synced);
        }
        // What is left may be padding or a failed append, and then the run goes on in the next
        // segment. Or it lies behind a damaged record, and may show that this had been synced.
        synced = synced.max(highest_synced_from(log, segment, offset)?);
    }

    // The disk may have taken a record's operations and not its data. Data that was synced is not
    // checked here: if that is damaged, reading it fails, and the later edits are kept.
    let synced_records = match after {
        Interruption::Unknown => ((synced - first_sequence) as usize).min(records.len()),
        Interruption::Takeover => records.len(),
    };
    for index in synced_records..records.len() {
        if !is_data_whole(&records[index])? {
            records.truncate(index);
            break;
        }
    }

    log.sequence = first_sequence + records.len() as u64;
    let begun = first_segment..witnessed.segments.max(first_segment);
    let lacks_segments =
        (log.segments.range(begun.clone()).count() as u64) < begun.end - begun.start;
    let has_lost_some = synced > log.sequence || lacks_segments;
    Ok(Replayed { ops: records.into_iter().flatten().collect(), ops_bytes, has_lost_some })
}

/// `None` if what lies at `offset` is cut short or fails a checksum.
fn read_record(log: &Log, window: &mut Window, offset: u64) -> Result<Option<LogRecord>> {
    let Some(bytes) = unless_damaged(window.read(offset, RecordHeader::LEN))? else {
        return Ok(None);
    };
    let Some(header) = RecordHeader::parse(&bytes, log.id.0) else { return Ok(None) };
    let encoded_ops = window.read(offset + header.ops_offset(), header.ops_len as usize);
    let Some(encoded_ops) = unless_damaged(encoded_ops)? else { return Ok(None) };
    if XxHash3_64::oneshot(&encoded_ops) != header.ops_checksum {
        return Ok(None);
    }
    Ok(Some(LogRecord { header, encoded_ops }))
}

fn is_data_whole(ops: &[Op]) -> Result<bool> {
    for block in ops.iter().filter_map(Op::block) {
        if unless_damaged(block.read())?.is_none() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Searches the bytes from `offset` on for headers, and returns the highest `synced` of any, or 0.
fn highest_synced_from(log: &Log, segment: &Segment, offset: u64) -> Result<u64> {
    let end = segment.len();
    let mut synced = 0;
    for start in (offset..end).step_by(SEARCH_STEP_BYTES) {
        // The reads overlap, so that a header on the border between two is found.
        let len = (end - start).min((SEARCH_STEP_BYTES + RecordHeader::LEN) as u64);
        let bytes = segment.read(start, len as usize)?;
        for candidate in bytes.windows(RecordHeader::LEN) {
            if candidate.starts_with(&MAGIC)
                && let Some(header) = RecordHeader::parse(candidate, log.id.0)
            {
                synced = synced.max(header.synced);
            }
        }
    }
    Ok(synced)
}

/// Turns damage into `None`. Any other error, such as `EIO`, fails the replay: the record may well
/// be whole, and taking it for the end of the log would drop the edits after it.
fn unless_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == ErrorKind::Damage => Ok(None),
        Err(error) => Err(error),
    }
}
