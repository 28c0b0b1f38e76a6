//! Log cleaning: keeping the log short between snapshots, when data is overwritten or deleted.
//!
//! Data is *live* while a pending file shows it, and *dead* after that. Cleaning moves the live data
//! out of segments with much dead data, and writes a checkpoint, after which they are deleted. If
//! room runs out on the way, the ends that have been emptied are cut off, and it goes on with that.

use std::collections::BTreeMap;

use super::checkpoint::write_checkpoint;
use super::data::ChecksummedData;
use super::limits::{LayerActivity, NEGLIGIBLE_BYTES, SLACK_BYTES};
use super::moving::{Move, plan_moves, read_run};
use super::segment::Segment;
use crate::error::Result;
use crate::history::Transaction;
use crate::store::Purpose;
use crate::work::branch_lock::BranchLock;
use crate::work::layer::Work;
use crate::work::state::LayerState;
use crate::work::tree::nodes::Tree;

/// With more small segments than this, they are merged.
const MAX_SMALL_SEGMENTS: usize = 64;
const SMALL_SEGMENT_BYTES: u64 = 4 << 20;
/// What moving an extent logs beside its data. Cleaning cannot free that.
const EXTENT_OVERHEAD_BYTES: u64 = 96;
/// A segment is cleaned once one part of it in this many is dead, or in the second if room is short.
const DEAD_SHARE: u64 = 2;
const DEAD_SHARE_IF_SHORT: u64 = 16;
/// A layer that has come to rest is cleaned for this much, or for as much as a checkpoint takes.
const IDLE_TOLERANCE_BYTES: u64 = 8 << 20;

/// Frees the log's dead space if there is enough of it. Cheap when there is not; call it often.
pub(crate) fn clean_log(work: &Work) -> Result<()> {
    let _cleaning = work.cleaning.lock();
    // Whoever has the lock may be taking a snapshot, which shortens the log by itself.
    let Some(lock) = BranchLock::try_take(work) else { return Ok(()) };
    let is_short = work.store().room().is_short()?;
    loop {
        let mut state = work.state.lock();
        let Some(plan) = choose_segments(&mut state, is_short) else { return Ok(()) };
        // The active segment may be among them, and must not get the data that is moved.
        state.log.rotate();
        let bytes_before = state.log.bytes();
        drop(state);
        // What is all dead goes first, since the moves may need its room.
        let segments = if is_short && plan.has_dead_segments { &[] } else { &plan.segments[..] };
        let is_finished = clean_segments(&lock, segments)? && segments.len() == plan.segments.len();

        let mut state = work.state.lock();
        if is_finished || state.log.bytes() >= bytes_before {
            return Ok(());
        }
        state.cleaning.is_eager = true;
    }
}

/// Frees all the dead space that is worth a checkpoint.
pub(in crate::work) fn clean_log_eagerly(work: &Work) -> Result<()> {
    work.state.lock().cleaning.is_eager = true;
    clean_log(work)
}

struct CleaningPlan {
    /// Those to move the live data out of, with the most dead first.
    segments: Vec<u64>,
    /// Whether others, of some size, have no live data at all.
    has_dead_segments: bool,
}

/// `None` if no checkpoint is due. The plan is empty if one is due only to shorten the replay.
fn choose_segments(state: &mut LayerState, is_short: bool) -> Option<CleaningPlan> {
    state.require_usable().ok()?;
    let LayerState { log, tree, cleaning: limits, ops_bytes, .. } = state;
    let is_small = |segment: &Segment| segment.len() < SMALL_SEGMENT_BYTES;
    let small_segments = log.segments.values().filter(|segment| is_small(segment)).count();
    let is_fragmented = small_segments > MAX_SMALL_SEGMENTS;
    let is_replay_long = log.sequence > limits.max_sequence;
    let activity = LayerActivity { sequence: log.sequence, pending_nodes: tree.pending.len() };
    let has_changed = activity != limits.examined;
    let has_come_to_rest = std::mem::replace(&mut limits.seen, activity) == activity && has_changed;
    let is_eager = std::mem::take(&mut limits.is_eager) || (is_short && has_changed);
    // Counting visits every extent, so it needs a reason.
    if !(is_replay_long
        || is_fragmented
        || is_eager
        || has_come_to_rest
        || log.bytes() > limits.max_bytes)
    {
        return None;
    }
    limits.note_examined(log, activity);

    let live_bytes = live_bytes_by_segment(tree);
    let share = if is_short { DEAD_SHARE_IF_SHORT } else { DEAD_SHARE };
    let mut chosen = Vec::new();
    let mut dead_bytes = 0;
    let mut all_dead_bytes = 0;
    for (number, segment) in &log.segments {
        let live = live_bytes.get(number).copied().unwrap_or(0);
        // A block that copies share is counted for each, so `live` can exceed the length.
        let dead = segment.len().saturating_sub(live);
        if live == 0 {
            all_dead_bytes += dead;
        } else if dead > segment.len() / share || (is_fragmented && is_small(segment)) {
            chosen.push((live * 1000 / segment.len().max(1), *number));
            dead_bytes += dead;
        }
    }
    let tolerated_bytes = if is_eager {
        NEGLIGIBLE_BYTES
    } else if has_come_to_rest {
        IDLE_TOLERANCE_BYTES.max(2 * *ops_bytes)
    } else {
        SLACK_BYTES / 2
    };
    chosen.sort_unstable();
    let is_due = is_replay_long || is_fragmented || dead_bytes + all_dead_bytes > tolerated_bytes;
    is_due.then(|| CleaningPlan {
        segments: chosen.into_iter().map(|(_, number)| number).collect(),
        has_dead_segments: all_dead_bytes > NEGLIGIBLE_BYTES,
    })
}

fn live_bytes_by_segment(tree: &Tree) -> BTreeMap<u64, u64> {
    let mut live_bytes = BTreeMap::new();
    for id in &tree.pending {
        let Ok(file) = tree.file(*id) else { continue };
        for (_, extent) in file.overlay_from(0) {
            if let Some(block) = extent.block() {
                *live_bytes.entry(block.segment.number).or_default() +=
                    extent.len + EXTENT_OVERHEAD_BYTES;
            }
        }
    }
    live_bytes
}

/// Moves the live data out of the segments with these numbers, and writes a checkpoint, which
/// deletes them. The log must have been rotated since the last of them was begun.
///
/// Says whether there was room for all of it. What is not moved keeps its place, and is not lost.
pub(in crate::work) fn clean_segments(lock: &BranchLock, numbers: &[u64]) -> Result<bool> {
    let work = lock.work;
    let moves = plan_moves(&work.state.lock().tree, numbers);
    let mut is_finished = true;
    for planned in moves {
        match move_run(work, planned) {
            Ok(()) => {}
            Err(error) if error.is_out_of_room() => {
                is_finished = false;
                break;
            }
            Err(error) => return Err(error),
        }
    }

    // The checkpoint would sync the moved data too, but with writers locked out. It reports any
    // failure that matters.
    let segments = work.state.lock().log.segments_since_rotation();
    for segment in segments {
        _ = segment.sync();
    }

    // Up to here a crash finds every old segment in place, and replays any number of the moves. The
    // checkpoint works out afresh what is in use, so a segment stays if a writer has copied from it
    // in the meantime.
    let mut state = work.state.lock();
    let leftovers = write_checkpoint(&mut state, Transaction::begin(&work.history)?)?;
    state.cleaning.is_eager = false;
    drop(state);
    leftovers.cut_ends(lock)?;
    // The next round and the next deletion depend on it. New data insists on it.
    _ = work.store().room().fill();
    Ok(is_finished)
}

fn move_run(work: &Work, planned: Move) -> Result<()> {
    // Locked from reading the bytes to logging them, or they could undo a write that came between.
    // Writers get their chance after each block.
    let state = &mut *work.state.lock();
    let Some(run) = read_run(&state.tree, planned)? else { return Ok(()) };
    work.prepare(state, &[])?;
    state.write(
        Vec::new(),
        (run.id, run.offset),
        &ChecksummedData::new(&run.bytes),
        Purpose::Moving,
    )
}
