//! Keeping the log short between snapshots, when data is overwritten or deleted again and again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;

use super::layer::{State, Work};
use super::log::Log;
use super::node::NodeId;
use super::ops::data::Checksummed;
use super::segment::MAX_BLOCK;
use crate::error::Result;
use crate::history::Transaction;
use crate::store::Store;

const SLACK_BYTES: u64 = 256 << 20;
/// Less dead space than this is never worth a checkpoint.
const PETTY_BYTES: u64 = 256 << 10;
const SLACK_RECORDS: u64 = 500_000;
/// With more segments than this, the small ones are merged.
const MAX_SMALL_SEGMENTS: usize = 64;
const SMALL_SEGMENT_BYTES: u64 = 4 << 20;
/// With less free space than this, every dead segment is worth a checkpoint.
const LOW_SPACE_BYTES: u64 = 256 << 20;

/// How far the log may grow before it is looked at. Each limit doubles with the state, so the
/// work of tidying stays in proportion to the work that was logged.
pub(super) struct TidyLimits {
    bytes: u64,
    sequence: u64,
    /// The log's sequence number and the number of pending nodes when it was last looked at.
    /// Closing an unlinked file frees its data, and logs nothing.
    examined: (u64, usize),
    /// Set after a snapshot, which leaves dead all that it stored, however little is logged next.
    is_eager: bool,
}

impl TidyLimits {
    pub fn after_checkpoint(log: &Log, saved_ops: u64) -> Self {
        let sequence = log.sequence + SLACK_RECORDS + 2 * saved_ops;
        let (bytes, is_eager) = (2 * log.bytes() + SLACK_BYTES, log.bytes() > PETTY_BYTES);
        Self { bytes, sequence, examined: (log.sequence, 0), is_eager }
    }
}

impl Work {
    /// Frees the log's dead space if there is enough of it. Cheap when there is not; call it often.
    pub fn tidy(&self) -> Result<()> {
        let Some(_turn) = self.branch_lock.try_lock() else { return Ok(()) };
        let is_tight = self.store().dir().free_bytes()? < LOW_SPACE_BYTES;
        let Some(sparse) = self.state.lock().sparse_segments(is_tight) else { return Ok(()) };
        self.vacate(&sparse)
    }

    /// Logs again the data that is in use in `sparse`, and checkpoints, which deletes those
    /// segments. The caller holds the turn, and has cut the log.
    pub(super) fn vacate(&self, sparse: &BTreeSet<u64>) -> Result<()> {
        let files: Vec<NodeId> = self.state.lock().tree.pending.iter().copied().collect();
        for id in files {
            let mut next = Some(0);
            while let Some(offset) = next {
                // What cannot be moved, for lack of room or for damage, keeps its segment.
                next = self.move_next_run(id, offset, sparse).unwrap_or(None);
            }
        }
        let segments = self.state.lock().log.segments.clone();
        segments
            .iter()
            .filter(|(number, _)| !sparse.contains(number))
            .try_for_each(|(_, s)| s.sync())?;
        let mut state = self.state.lock();
        let unused_segments = state.checkpoint(Transaction::begin(&self.history)?)?;
        state.tidy_limits.is_eager = false;
        drop(state);
        drop(unused_segments);
        Ok(())
    }

    /// Frees all the dead space that is worth a checkpoint.
    pub(super) fn tidy_now(&self) -> Result<()> {
        self.state.lock().tidy_limits.is_eager = true;
        self.tidy()
    }

    /// Logs again, as one block, the next adjacent extents that lie in `segments`. Returns their end.
    fn move_next_run(
        &self,
        id: NodeId,
        from: u64,
        segments: &BTreeSet<u64>,
    ) -> Result<Option<u64>> {
        let state = &mut *self.state.lock();
        let (mut start, mut bytes) = (from, Vec::new());
        for (offset, extent) in state.file(id)?.overlay_from(from) {
            let is_wanted =
                extent.block().is_some_and(|block| segments.contains(&block.segment.number));
            if bytes.is_empty() {
                start = offset;
            } else if offset != start + bytes.len() as u64
                || bytes.len() as u64 + extent.len > MAX_BLOCK as u64
            {
                break;
            }
            if is_wanted {
                extent.append_to(&mut bytes, self.store())?;
            }
        }
        if bytes.is_empty() {
            return Ok(None);
        }
        // Writes stop at the reserve, and this is how a full disk gets room again.
        self.store().dir().require_room(Store::RESERVE * 3 / 4)?;
        self.prepare(state, &[])?;
        let ops = state.lay_data(id, start, &Checksummed::new(&bytes))?;
        state.change(ops, &bytes).map(|()| Some(start + bytes.len() as u64))
    }
}

impl State {
    /// The segments that are mostly dead or too small to keep, or `None` if no checkpoint is due.
    fn sparse_segments(&mut self, is_tight: bool) -> Option<BTreeSet<u64>> {
        let (log, limits) = (&self.log, &mut self.tidy_limits);
        let is_small = |len: u64| len < SMALL_SEGMENT_BYTES;
        let small =
            log.segments.values().filter(|segment| is_small(segment.len.load(SeqCst))).count();
        let (is_long, is_scattered) = (log.sequence > limits.sequence, small > MAX_SMALL_SEGMENTS);
        let now = (log.sequence, self.tree.pending.len());
        let is_eager = std::mem::take(&mut limits.is_eager) || (is_tight && now != limits.examined);
        if !(is_long || is_scattered || is_eager || log.bytes() > limits.bytes) {
            return None;
        }
        (limits.bytes, limits.examined) = (log.bytes() + SLACK_BYTES.max(log.bytes() / 4), now);

        let mut live = BTreeMap::<u64, u64>::new();
        let files = self.tree.pending.iter().filter_map(|id| self.tree.node(*id).ok()?.as_file());
        for (_, extent) in files.flat_map(|file| file.overlay_from(0)) {
            extent
                .block()
                .inspect(|block| *live.entry(block.segment.number).or_default() += extent.len);
        }
        let (mut sparse, mut dead) = (BTreeSet::new(), 0);
        for (number, segment) in &log.segments {
            let (len, live) = (segment.len.load(SeqCst), live.get(number).copied().unwrap_or(0));
            if live < len / 2 || (is_scattered && is_small(len)) {
                sparse.insert(*number);
                dead += len.saturating_sub(live);
            }
        }
        let is_due =
            is_long || is_scattered || dead > if is_eager { PETTY_BYTES } else { SLACK_BYTES / 2 };
        is_due.then(|| self.log.cut()).map(|_| sparse)
    }
}
