//! Reading a log back after a crash, and telling a torn end from damage.

use std::fs;
use std::sync::atomic::Ordering::SeqCst;

use twox_hash::XxHash3_64;

use super::log::{Header, Log, MAGIC};
use super::op::Op;
use super::segment::Segment;
use crate::error::{ErrorKind, Result};
use crate::store::Store;

/// The operations that were logged from `first_segment` on, as far as they form an unbroken run.
///
/// The run ends at the first record that is not whole. That is normal after a power cut, unless a
/// later record shows that it had been synced: then the loss is recorded for `verify`.
pub(super) fn replay(log: &mut Log, first_segment: u64, store: &Store) -> Result<Vec<Op>> {
    let (first, mut records) = (log.sequence, Vec::new());
    let mut synced = first;
    for segment in log.segments.range(first_segment..).map(|(_, segment)| segment) {
        let mut at = 0;
        while let Some((header, ops)) = read_record(log, segment, at)? {
            if header.sequence != first + records.len() as u64 {
                break;
            }
            at += Header::LEN as u64 + u64::from(header.data_len) + u64::from(header.ops_len);
            records.push(Op::decode_all(ops, log)?);
            synced = synced.max(header.synced);
        }
        synced = synced.max(synced_according_to_rest(log, segment, at)?);
    }

    // Data that was synced is not checked here: if it is damaged, reading it fails.
    let trusted = ((synced - first) as usize).min(records.len());
    for index in trusted..records.len() {
        if !data_is_whole(&records[index])? {
            records.truncate(index);
            break;
        }
    }
    log.sequence = first + records.len() as u64;
    if synced > log.sequence {
        keep_damaged(log, first_segment, store)?;
    }
    Ok(records.into_iter().flatten().collect())
}

fn read_record(log: &Log, segment: &Segment, at: u64) -> Result<Option<(Header, Vec<u8>)>> {
    let header = unless_damaged(segment.read(at, Header::LEN))?;
    let Some(header) = header.and_then(|bytes| Header::parse(&bytes, log.id)) else {
        return Ok(None);
    };
    let ops_at = at + Header::LEN as u64 + u64::from(header.data_len);
    let ops = unless_damaged(segment.read(ops_at, header.ops_len as usize))?;
    Ok(ops.filter(|ops| XxHash3_64::oneshot(ops) == header.ops_checksum).map(|ops| (header, ops)))
}

fn data_is_whole(ops: &[Op]) -> Result<bool> {
    for block in ops.iter().filter_map(Op::block) {
        if unless_damaged(block.read())?.is_none() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Searches the bytes from `at` on for headers, and returns the most that any knows to be synced.
fn synced_according_to_rest(log: &Log, segment: &Segment, at: u64) -> Result<u64> {
    const STRIDE: usize = 1 << 20;
    let (len, mut synced) = (segment.len.load(SeqCst), 0);
    for start in (at..len).step_by(STRIDE) {
        let bytes =
            segment.read(start, (len - start).min((STRIDE + Header::LEN) as u64) as usize)?;
        let candidates = bytes.windows(Header::LEN).filter(|window| window.starts_with(&MAGIC));
        let headers = candidates.filter_map(|window| Header::parse(window, log.id));
        synced = headers.fold(synced, |synced, header| synced.max(header.synced));
    }
    Ok(synced)
}

/// Links the segments into `damaged/`, since the next checkpoint deletes them from the log.
fn keep_damaged(log: &Log, first_segment: u64, store: &Store) -> Result<()> {
    let kept = store.dir().path().join(format!("damaged/{:016x}-{}", log.id, log.sequence));
    if kept.exists() {
        return Ok(());
    }
    store.note_incident(&format!(
        "the log of pending edits is damaged at record {}; edits made after it are lost from \
         work/, and the log is kept in {}",
        log.sequence,
        kept.display()
    ));
    fs::create_dir_all(&kept)?;
    for (number, segment) in log.segments.range(first_segment..) {
        let copy = kept.join(number.to_string());
        fs::hard_link(&segment.path, &copy)
            .or_else(|_| fs::copy(&segment.path, &copy).map(|_| ()))?;
    }
    Ok(())
}

fn unless_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::Damage => Ok(None),
        other => other.map(Some),
    }
}
