//! The checkpoint: a layer's pending nodes as one row of the tables.
//!
//! It holds no file data, only where that lies in the log. So a segment is synced before a
//! checkpoint that refers to it is written, and deleted only after one that does not is durable.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::append::LogStart;
use super::files::LogId;
use super::limits::CleaningLimits;
use super::moving::rescue_failed_segments;
use super::op::{Action, Binding, Op};
use super::segment::Segment;
use super::spill::{self, Spill};
use crate::error::Result;
use crate::history::{RefName, Transaction};
use crate::object::{Decoder, Encoder, Entry};
use crate::store::{Batch, Durability, Store, Table};
use crate::work::branch_lock::BranchLock;
use crate::work::state::LayerState;
use crate::work::tree::node::{DirBody, NodeBody, NodeId};
use crate::work::tree::nodes::Tree;
use crate::work::update::merging::Merging;

/// The end of a segment is not cut off for less than this.
const MIN_CUT_BYTES: u64 = 4 << 10;

/// A checkpoint as it is read from the tables.
pub(super) struct Checkpoint {
    pub log_start: LogStart,
    pub staged: Entry,
    pub merging: Option<Arc<Merging>>,
    /// The operations that rebuild the pending nodes. Decoding them needs the log.
    pub encoded_ops: Bytes,
    /// The files that had them, if the row did not.
    pub spill: Option<Spill>,
}

/// The segments that a checkpoint uses, by number, each with the end of its last block in use.
type UsedSegments = BTreeMap<u64, (Arc<Segment>, u64)>;

/// What a checkpoint has left of no use. Drop it after unlocking the layer: freeing can be slow.
#[derive(Default)]
pub(in crate::work) struct Leftovers {
    _unused: Vec<Arc<Segment>>,
    used: UsedSegments,
}

impl Leftovers {
    /// Also frees the ends of the segments, behind their last blocks in use. No snapshot may be
    /// under way, since it would still read what was in use when it began.
    pub fn cut_ends(self, _: &BranchLock) -> Result<()> {
        for (segment, end) in self.used.values() {
            if segment.len() > end + MIN_CUT_BYTES {
                segment.shorten(*end)?;
            }
        }
        Ok(())
    }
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
    let id = LogId(input.uint()?);
    let log_start = LogStart { id, segment: input.uint()?, sequence: input.uint()? };
    let staged = input.get()?;
    let merging = input.get()?;
    let (encoded_ops, spill) = spill::resolve(store.dir(), id, input.raw(input.remaining())?)?;
    Ok(Some(Checkpoint { log_start, staged, merging, encoded_ops, spill }))
}

/// The log that a checkpoint's row names.
pub(in crate::work) fn log_of(row: Vec<u8>) -> Result<LogId> {
    Decoder::new(row.into()).uint().map(LogId)
}

/// Durably commits `transaction` together with the pending nodes, and gives up the segments that
/// hold none of their data.
pub(in crate::work) fn write_checkpoint(
    state: &mut LayerState,
    mut transaction: Transaction,
) -> Result<Leftovers> {
    state.require_usable()?;
    // A write that reports failure may still be found after a crash, so a restart might find either
    // checkpoint. Each is right with the log as it is now, but a further change might suit only
    // one. So after any failure below, none is logged until a checkpoint has succeeded.
    state.checkpointed = None;
    state.is_touched = true;
    if let Some(damaged) = &state.damaged_log {
        damaged.keep(&state.log)?;
    }
    rescue_failed_segments(state)?;

    // The layer is locked, so the nodes below hold all that was logged before `start`, and no more.
    let start = state.log.rotate();
    let mut ops = Encoder::default();
    let mut used = UsedSegments::new();
    let mut op_count = 0;
    describe_tree(&state.tree, &mut |op| {
        if let Some(block) = op.block() {
            let (_, end) = used.entry(block.segment.number).or_insert((block.segment.clone(), 0));
            *end = block.end().max(*end);
        }
        op.encode(&mut ops);
        op_count += 1;
    })?;

    // A power cut must not leave a checkpoint whose data never reached the disk. What is left in a
    // segment that has failed could not be read, and is lost already.
    for (segment, _) in used.values().filter(|(segment, _)| !segment.has_failed()) {
        segment.sync()?;
    }
    let mut row = Encoder::default();
    row.uint(start.id.0).uint(start.segment).uint(start.sequence);
    row.put(&state.staged).put(&state.merging);
    let spill = spill::add_ops(&state.log, &ops.0, &mut row)?;
    // One atomic batch. A crash before it leaves the old checkpoint with its whole log, and history
    // as it was. A crash after it leaves the new checkpoint, and all that `transaction` did.
    transaction.batch.put(Table::Checkpoints, state.branch.key(), &row.0);
    for incident in &state.incidents {
        incident.add_to(&mut transaction.batch);
    }
    state.tree.add_identities_to(&mut transaction.batch, &state.branch)?;
    transaction.commit(Durability::PowerLoss)?;
    state.tree.identities.note_saved();
    state.checkpointed = Some(start.sequence);
    state.log.synced = start.sequence;
    state.incidents.clear();
    state.damaged_log = None;
    state.reset_claim(ops.0.len() as u64);

    // Files that outlive a crash here are not in the checkpoint, and the next one deletes them.
    if state.spill.is_some() || spill.is_some() {
        spill::remove_others(&state.log, spill);
    }
    state.spill = spill;
    let unused = state.log.prune(|number| used.contains_key(&number));
    state.cleaning = CleaningLimits::after_checkpoint(&state.log, op_count);
    Ok(Leftovers { _unused: unused, used })
}

/// Emits operations that rebuild the pending nodes.
fn describe_tree(tree: &Tree, emit: &mut dyn FnMut(Op)) -> Result<()> {
    // All the nodes come first, since a name can be bound only to one that exists.
    for &id in &tree.pending {
        let node = tree.node(id)?;
        emit(Action::Adopt(node.meta.clone(), node.base_entry().content).on(id));
        let slot = tree.slot(id)?;
        if let Some(since) = slot.since() {
            emit(Action::Since(since).on(id));
        }
        if slot.was_replaced {
            emit(Action::Replaced.on(id));
        }
    }
    for (receipt, id) in tree.receipts.iter() {
        emit(Action::Done(receipt).on(id));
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
