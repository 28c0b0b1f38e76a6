//! Publishing a capture: the one durable step in which edits pass from the log to history.
//!
//! The revision and the checkpoint that lacks its edits are one batch. So after any crash an edit
//! is in the revision or pending, and never in neither.

use super::capture::Captured;
use super::retire::retire;
use crate::error::Result;
use crate::history::Transaction;
use crate::object::Entry;
use crate::store::{Durability, Writer};
use crate::work::branch_lock::BranchLock;
use crate::work::layer::Work;
use crate::work::log::checkpoint::write_checkpoint;
use crate::work::state::LayerState;

/// Retires the captured edits in one durable step with whatever `change_history` does.
///
/// `new_head_root` is the root of the branch's new head, if it gets one. That also ends any merge.
pub(super) fn publish<T>(
    lock: &BranchLock,
    writer: &Writer,
    captured: Captured,
    new_head_root: Option<Entry>,
    change_history: impl FnOnce(&mut Transaction) -> Result<T>,
) -> Result<T> {
    let work = lock.work;
    // If a crash comes before the batch below, nothing refers to these objects, and the log has all
    // the edits.
    writer
        .flush()
        .map_err(|error| work.store().room().explain(error, captured.frozen.written()))?;
    sync_ahead(work, &captured);

    // Writers wait from here on. The branch lock has kept the base as it was at the freeze.
    let mut state = work.state.lock();
    let mut transaction = Transaction::begin(&work.history)?;
    // This may refuse, so it runs while the layer is still untouched.
    let value = change_history(&mut transaction)?;
    if new_head_root.is_none() && has_nothing_to_retire(&state, &captured) {
        drop(state);
        transaction.commit_if_any(Durability::PowerLoss)?;
        return Ok(value);
    }

    state.staged = captured.root.clone();
    retire(&mut state.tree, captured);
    let concluded_merge = if new_head_root.is_some() { state.merging.take() } else { None };
    // The edits made since the freeze are in this checkpoint, and their segments are kept.
    let leftovers = match write_checkpoint(&mut state, transaction) {
        Ok(leftovers) => leftovers,
        Err(error) => {
            // Retiring need not be undone: `work/` shows what it did, from objects that are
            // flushed, and no segment is deleted. The edits count as staged, so the next snapshot
            // commits them. The next change writes a checkpoint first.
            if concluded_merge.is_some() {
                state.merging = concluded_merge;
            }
            return Err(error);
        }
    };
    if let Some(root) = new_head_root {
        state.committed = root;
    }
    drop(state);
    drop(leftovers);
    Ok(value)
}

/// Whether retiring `captured` would leave the checkpoint as it is, so that an idle layer need
/// write nothing.
fn has_nothing_to_retire(state: &LayerState, captured: &Captured) -> bool {
    // A layer that has no checkpoint started its log at 0.
    let is_all_saved =
        state.log.sequence == state.checkpointed.unwrap_or(0) && state.incidents.is_empty();
    // The root is always pending, and so is each directory above an ignored file.
    let is_only_root = captured.order.len() == 1;
    is_all_saved && captured.root == state.staged && (is_only_root || !captured.ignored.is_empty())
}

/// Does the bulk of the syncing that publishing needs, before writers are locked out. This is only
/// for their sake: the checkpoint syncs whatever is left, and deals with a segment that has failed.
fn sync_ahead(work: &Work, captured: &Captured) {
    let state = work.state.lock();
    // The data of ignored files stays in the log, in any segment.
    let segments = if captured.ignored.is_empty() {
        state.log.segments_since_rotation()
    } else {
        state.log.all_segments()
    };
    drop(state);
    for segment in &segments {
        _ = segment.sync();
    }
}
