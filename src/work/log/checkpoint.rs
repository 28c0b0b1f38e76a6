//! The checkpoint: a layer's pending nodes as one row of the database.
//!
//! It holds no file data, only where that lies in the log. So a segment is synced before a
//! checkpoint that refers to it is written, and deleted only after one that does not is durable.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::append::LogStart;
use super::limits::CleaningLimits;
use super::op::{Action, Binding, Op};
use super::segment::Segment;
use crate::error::{Error, Result};
use crate::history::{RefName, Transaction};
use crate::object::{Decoder, Encoder, Entry};
use crate::store::{Batch, Durability, Store, Table};
use crate::work::state::LayerState;
use crate::work::tree::node::{DirBody, NodeBody, NodeId};
use crate::work::tree::nodes::Tree;
use crate::work::update::merging::Merging;

/// A checkpoint as it is read from the database.
pub(super) struct Checkpoint {
    pub log_start: LogStart,
    pub staged: Entry,
    pub merging: Option<Arc<Merging>>,
    /// The operations that rebuild the pending nodes. Decoding them needs the log.
    pub encoded_ops: Bytes,
}

/// Whether the branch may have pending edits. One with no checkpoint has none.
pub(crate) fn has_checkpoint(store: &Store, branch: &RefName) -> Result<bool> {
    Ok(store.get_raw(Table::Checkpoints, branch.key())?.is_some())
}

pub(in crate::work) fn delete_checkpoint(batch: &mut Batch, branch: &RefName) {
    batch.delete(Table::Checkpoints, branch.key());
}

pub(super) fn read_checkpoint(store: &Store, branch: &RefName) -> Result<Option<Checkpoint>> {
    let Some(row) = store.get_raw(Table::Checkpoints, branch.key())? else { return Ok(None) };
    let mut input = Decoder::new(row.into());
    Ok(Some(Checkpoint {
        log_start: LogStart { id: input.uint()?, segment: input.uint()?, sequence: input.uint()? },
        staged: input.get()?,
        merging: input.get()?,
        encoded_ops: input.raw(input.remaining())?,
    }))
}

/// Durably commits `transaction` together with the pending nodes, and deletes the segments that
/// hold none of their data.
///
/// Returns those segments. Drop them after unlocking the layer: freeing their space can be slow.
pub(in crate::work) fn write_checkpoint(
    state: &mut LayerState,
    mut transaction: Transaction,
) -> Result<Vec<Arc<Segment>>> {
    if state.is_discarded {
        let message = format!("the branch {} has just been deleted or switched to", state.branch);
        return Err(Error::failed(message).with_hint("try again"));
    }
    // A write that reports failure may still have happened, so a restart might find either
    // checkpoint. Each is right with the log as it is now, but a further record might suit only
    // one. So after any failure below, nothing is logged until a checkpoint has succeeded.
    state.checkpointed = None;

    // The layer is locked, so the nodes below hold all that was logged before `start`, and no more.
    let start = state.log.rotate();
    let mut row = Encoder::default();
    row.uint(start.id).uint(start.segment).uint(start.sequence);
    row.put(&state.staged).put(&state.merging);
    let mut used_segments = BTreeMap::new();
    let mut op_count = 0;
    describe_tree(&state.tree, &mut |op| {
        if let Some(block) = op.block() {
            used_segments.insert(block.segment.number, block.segment.clone());
        }
        op.encode(&mut row);
        op_count += 1;
    })?;

    // A power cut must not leave a checkpoint whose data never reached the disk.
    for segment in used_segments.values() {
        segment.sync()?;
    }
    // One atomic batch. A crash before it leaves the old checkpoint with its whole log, and history
    // as it was. A crash after it leaves the new checkpoint, and all that `transaction` did.
    transaction.batch.put(Table::Checkpoints, state.branch.key(), &row.0);
    transaction.commit(Durability::PowerLoss)?;
    state.checkpointed = Some(start.sequence);
    state.log.synced = start.sequence;

    // Segments that outlive a crash here lie before `start`. Replay passes over them, and the next
    // checkpoint deletes them. A reader that is still in one has it open.
    let unused_segments = state.log.prune(|number| used_segments.contains_key(&number));
    state.cleaning = CleaningLimits::after_checkpoint(&state.log, op_count);
    Ok(unused_segments)
}

/// Emits operations that rebuild the pending nodes.
fn describe_tree(tree: &Tree, emit: &mut dyn FnMut(Op)) -> Result<()> {
    // All the nodes come first, since a name can be bound only to one that exists.
    for &id in &tree.pending {
        let node = tree.node(id)?;
        emit(Action::Adopt(node.meta.clone(), node.base_entry().content).on(id));
    }
    for &id in &tree.pending {
        match &tree.node(id)?.body {
            NodeBody::File(file) => {
                emit(Action::Resize(file.size).on(id));
                for (offset, extent) in file.overlay_from(0) {
                    emit(Action::Lay { offset, extent: extent.clone() }.on(id));
                }
            }
            NodeBody::Dir(dir) if tree.is_live_dir(id) => describe_dir(id, dir, emit),
            // A removed directory that a mount still holds has no entries.
            NodeBody::Dir(_) | NodeBody::Other(_) => {}
        }
    }
    Ok(())
}

fn describe_dir(id: NodeId, dir: &DirBody, emit: &mut dyn FnMut(Op)) {
    let entries = dir.entries as i64 - dir.base.entries as i64;
    let subdirs = dir.subdirs as i64 - dir.base.subdirs as i64;
    emit(Action::Count { entries, subdirs }.on(id));
    for (name, edit) in &dir.edits {
        let binding = edit.map_or(Binding::Hidden, Binding::Node);
        emit(Action::Bind(name.clone(), binding).on(id));
    }
}
