//! Rebuilding a layer from its checkpoint and its log, after a clean close or a crash alike.

use super::append::{Log, LogStart};
use super::checkpoint::{Checkpoint, read_checkpoint};
use super::limits::CleaningLimits;
use super::op::Op;
use super::replay::replay;
use crate::error::{Error, Result};
use crate::history::{History, RefName};
use crate::object::{Content, DirRef, Entry, Time};
use crate::store::Store;
use crate::work::state::LayerState;
use crate::work::tree::apply::apply;
use crate::work::tree::nodes::Tree;

/// The mode of the root of a branch that has no commit.
const NEW_ROOT_MODE: u16 = 0o755;

/// The state of a branch's layer as it was left. Nothing is written, unless the log is damaged.
pub(in crate::work) fn recover(history: &History, branch: &RefName) -> Result<LayerState> {
    let store = &*history.store;
    let committed = match history.head(branch)? {
        Some(head) => history.root(&head)?,
        None => Entry::new(Content::Dir(DirRef::empty()), NEW_ROOT_MODE, Time::from_secs(0)),
    };
    match read_checkpoint(store, branch)? {
        Some(checkpoint) => resume(store, branch, committed, checkpoint),
        None => {
            // With a new id, nothing that an earlier log left behind can be taken for this one's.
            let id = getrandom::u64().map_err(Error::failed)?;
            let log = Log::open(store.dir().path(), LogStart { id, segment: 0, sequence: 0 })?;
            Ok(without_edits(branch, committed, log))
        }
    }
}

fn without_edits(branch: &RefName, committed: Entry, log: Log) -> LayerState {
    LayerState {
        branch: branch.clone(),
        tree: Tree::new(&committed),
        staged: committed.clone(),
        committed,
        merging: None,
        checkpointed: None,
        cleaning: CleaningLimits::after_checkpoint(&log, 0),
        log,
        is_discarded: false,
    }
}

fn resume(
    store: &Store,
    branch: &RefName,
    committed: Entry,
    checkpoint: Checkpoint,
) -> Result<LayerState> {
    let start = checkpoint.log_start;
    let mut log = Log::open(store.dir().path(), start)?;
    let saved_ops = Op::decode_all(checkpoint.encoded_ops, &log)?;
    let logged_ops = replay(&mut log, start.segment, store)?;

    let mut state = without_edits(branch, committed, log);
    state.staged = checkpoint.staged;
    state.merging = checkpoint.merging;
    // No node is freed on the way: a file that was unlinked while open may be written to later.
    for op in saved_ops.into_iter().chain(logged_ops) {
        apply(&mut state.tree, op)?;
    }
    // Such files are nobody's now.
    for id in state.tree.pending.clone() {
        state.tree.reap(id);
    }

    // Behind the end of the replay there may be records that it dropped, with the sequence numbers
    // that new records will get. So unless the log is empty, the first change writes a checkpoint,
    // which puts them before the start of any later replay.
    let was_closed = state.log.segments.range(start.segment..).next().is_none();
    if was_closed {
        state.checkpointed = Some(start.sequence);
    }
    Ok(state)
}
