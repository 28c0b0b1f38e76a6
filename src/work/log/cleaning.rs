//! Log cleaning: keeping the log short between snapshots, when data is overwritten or deleted.
//!
//! Data is *live* while a pending file shows it, and *dead* after that. Cleaning logs the live data
//! of mostly dead segments again, as ordinary records that change nothing in `work/`. It deletes
//! nothing itself: the checkpoint at its end drops the segments that no file uses any more.

use std::collections::{BTreeMap, BTreeSet};

use super::checkpoint::write_checkpoint;
use super::data::ChecksummedData;
use super::limits::{LayerActivity, NEGLIGIBLE_BYTES, SLACK_BYTES};
use super::segment::{MAX_BLOCK_BYTES, Segment};
use crate::error::Result;
use crate::history::Transaction;
use crate::store::Store;
use crate::work::branch_lock::BranchLock;
use crate::work::layer::Work;
use crate::work::state::LayerState;
use crate::work::tree::extents::FileBody;
use crate::work::tree::node::NodeId;
use crate::work::tree::nodes::Tree;

/// With more small segments than this, they are merged.
const MAX_SMALL_SEGMENTS: usize = 64;
const SMALL_SEGMENT_BYTES: u64 = 4 << 20;
/// With less free space than this, all dead data that is not negligible is worth a checkpoint.
const LOW_SPACE_BYTES: u64 = 256 << 20;
/// The free space that moving data needs. Writes stop at the whole reserve, so a disk that they
/// have filled can still be cleaned.
const MIN_FREE_BYTES: u64 = Store::RESERVE_BYTES * 3 / 4;

/// Frees the log's dead space if there is enough of it. Cheap when there is not; call it often.
pub(crate) fn clean_log(work: &Work) -> Result<()> {
    // Whoever has the lock may be taking a snapshot, which shortens the log by itself.
    let Some(lock) = BranchLock::try_take(work) else { return Ok(()) };
    let is_space_low = work.store().dir().free_bytes()? < LOW_SPACE_BYTES;
    let mut state = work.state.lock();
    let Some(segments) = choose_segments(&mut state, is_space_low) else { return Ok(()) };
    // The active segment may be among them, and must not get the data that is moved.
    state.log.rotate();
    drop(state);
    clean_segments(&lock, &segments)
}

/// Frees all the dead space that is worth a checkpoint.
pub(in crate::work) fn clean_log_eagerly(work: &Work) -> Result<()> {
    work.state.lock().cleaning.is_eager = true;
    clean_log(work)
}

/// The numbers of the segments that are mostly dead or too small to keep. `None` if no checkpoint
/// is due. The set is empty if one is due only to shorten the replay.
fn choose_segments(state: &mut LayerState, is_space_low: bool) -> Option<BTreeSet<u64>> {
    let LayerState { log, tree, cleaning: limits, .. } = state;
    let is_small = |segment: &Segment| segment.len() < SMALL_SEGMENT_BYTES;
    let small_segments = log.segments.values().filter(|segment| is_small(segment)).count();
    let is_fragmented = small_segments > MAX_SMALL_SEGMENTS;
    let is_replay_long = log.sequence > limits.max_sequence;
    let activity = LayerActivity { sequence: log.sequence, pending_nodes: tree.pending.len() };
    let was_requested = std::mem::take(&mut limits.is_eager);
    let is_eager = was_requested || (is_space_low && activity != limits.examined);
    // Counting visits every extent, so it needs a reason.
    if !(is_replay_long || is_fragmented || is_eager || log.bytes() > limits.max_bytes) {
        return None;
    }
    limits.note_examined(log, activity);

    let live_bytes = live_bytes_by_segment(tree);
    let mut chosen = BTreeSet::new();
    let mut dead_bytes = 0;
    for (number, segment) in &log.segments {
        let live = live_bytes.get(number).copied().unwrap_or(0);
        let is_mostly_dead = live < segment.len() / 2;
        if is_mostly_dead || (is_fragmented && is_small(segment)) {
            chosen.insert(*number);
            // A block that copies share is counted for each, so `live` can exceed the length.
            dead_bytes += segment.len().saturating_sub(live);
        }
    }
    let tolerated_bytes = if is_eager { NEGLIGIBLE_BYTES } else { SLACK_BYTES / 2 };
    let is_due = is_replay_long || is_fragmented || dead_bytes > tolerated_bytes;
    is_due.then_some(chosen)
}

fn live_bytes_by_segment(tree: &Tree) -> BTreeMap<u64, u64> {
    let mut live_bytes = BTreeMap::new();
    for id in &tree.pending {
        let Some(file) = tree.slots.get(id).and_then(|slot| slot.node.as_file()) else { continue };
        for (_, extent) in file.overlay_from(0) {
            if let Some(block) = extent.block() {
                *live_bytes.entry(block.segment.number).or_default() += extent.len;
            }
        }
    }
    live_bytes
}

/// Moves the live data out of the segments with these numbers, and writes a checkpoint, which
/// deletes them. The log must have been rotated since the last of them was begun.
pub(in crate::work) fn clean_segments(lock: &BranchLock, numbers: &BTreeSet<u64>) -> Result<()> {
    let work = lock.work;
    let nodes: Vec<NodeId> = work.state.lock().tree.pending.iter().copied().collect();
    for id in nodes {
        // An error ends the work on this node only: it is no file, or has been freed, or its data
        // is damaged, or the disk is full. What is not moved keeps its segment, and nothing is
        // lost.
        let mut offset = 0;
        while let Ok(Some(end)) = move_next_run(work, id, offset, numbers) {
            offset = end;
        }
    }

    // The checkpoint would sync the moved data too, but with writers locked out.
    let segments = work.state.lock().log.all_segments();
    for segment in &segments {
        if !numbers.contains(&segment.number) {
            segment.sync()?;
        }
    }

    // Up to here a crash finds every old segment in place, and replays any number of the moves. The
    // checkpoint works out afresh what is in use, so a segment stays if a writer has copied from it
    // in the meantime.
    let mut state = work.state.lock();
    let unused_segments = write_checkpoint(&mut state, Transaction::begin(&work.history)?)?;
    state.cleaning.is_eager = false;
    drop(state);
    drop(unused_segments);
    Ok(())
}

/// Logs again the first run of the file's data, from the offset `from` on, that lies in `segments`.
/// Returns the offset at which the run ends, or `None` if there is none.
fn move_next_run(
    work: &Work,
    id: NodeId,
    from: u64,
    segments: &BTreeSet<u64>,
) -> Result<Option<u64>> {
    // Locked from reading the bytes to logging them, or they could undo a write that came between.
    // Writers get their chance after each block.
    let state = &mut *work.state.lock();
    let run = read_next_run(work.store(), state.tree.file(id)?, from, segments)?;
    if run.bytes.is_empty() {
        return Ok(None);
    }
    work.store().dir().require_room(MIN_FREE_BYTES)?;
    work.prepare(state, &[])?;
    let ops = ChecksummedData::new(&run.bytes).lay_ops(&mut state.log, id, run.offset)?;
    state.change(ops, &run.bytes)?;
    Ok(Some(run.end()))
}

/// The bytes of adjacent extents of a file, which fit in one block.
struct LiveRun {
    /// Where in the file they start.
    offset: u64,
    bytes: Vec<u8>,
}

impl LiveRun {
    fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }
}

fn read_next_run(
    store: &Store,
    file: &FileBody,
    from: u64,
    segments: &BTreeSet<u64>,
) -> Result<LiveRun> {
    let mut run = LiveRun { offset: from, bytes: Vec::new() };
    for (offset, extent) in file.overlay_from(from) {
        let fits = run.bytes.len() as u64 + extent.len <= MAX_BLOCK_BYTES as u64;
        if run.bytes.is_empty() {
            run.offset = offset;
        } else if offset != run.end() || !fits {
            break;
        }
        if extent.block().is_some_and(|block| segments.contains(&block.segment.number)) {
            extent.append_to(&mut run.bytes, store)?;
        }
    }
    Ok(run)
}
