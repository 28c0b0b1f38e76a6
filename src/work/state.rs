//! All that a layer's lock guards.
//!
//! While `checkpointed` is set, replaying the log over the checkpoint gives the pending nodes of
//! `tree`. [`LayerState::change`] keeps that true. Whatever alters those nodes in another way must
//! write a checkpoint before it unlocks, or leave `checkpointed` cleared.

use std::sync::Arc;

use super::held_stores::HeldStores;
use super::log::append::Log;
use super::log::data::ChecksummedData;
use super::log::files::DamagedLog;
use super::log::limits::CleaningLimits;
use super::log::op::{Action, Op};
use super::log::segment::Segment;
use super::log::spill::Spill;
use super::tree::apply::apply;
use super::tree::node::{NodeId, Stat};
use super::tree::nodes::Tree;
use super::tree::receipts::Receipt;
use super::update::merging::Merging;
use crate::error::{Error, Result};
use crate::history::{History, RefName};
use crate::object::{Encoder, Entry};
use crate::store::{Claim, Incident, Purpose};

/// Room for the operations of a usual record, so that encoding them allocates once.
const USUAL_OPS_BYTES: usize = 192;
/// A layer that is written to keeps this much in reserve, to log deletions and to move data.
const MIN_CLAIM_BYTES: u64 = 1 << 20;
/// It adds this many times the size of its operations. Then a checkpoint always fits.
const CLAIM_FACTOR: u64 = 2;

pub(super) struct LayerState {
    pub branch: RefName,
    pub tree: Tree,
    pub log: Log,
    /// The root of the branch's head, or an empty directory before the first commit.
    pub committed: Entry,
    /// The stored root that the edits lie over. It differs from `committed` once edits are stored
    /// and not committed, as after a restore.
    pub staged: Entry,
    pub merging: Option<Arc<Merging>>,
    /// The log's sequence number at the checkpoint in the tables. `None` if a new checkpoint must
    /// precede any change: there is none, or it and the log may not lead to the tree in memory.
    pub checkpointed: Option<u64>,
    pub spill: Option<Spill>,
    pub cleaning: CleaningLimits,
    pub held_stores: HeldStores,
    /// Losses that the next checkpoint records.
    pub incidents: Vec<Incident>,
    /// The part of the log that replay could not use, until it has been kept.
    pub damaged_log: Option<DamagedLog>,
    /// Whether this process has changed anything, or tried to.
    pub is_touched: bool,
    pub condition: Condition,
    /// The layer's part of the reserve.
    pub claim: Claim,
    /// The size of the operations in the checkpoint and the log, which bounds the next checkpoint.
    pub ops_bytes: u64,
}

pub(super) enum Condition {
    Usable,
    /// Its head or its checkpoint cannot be read. It stands in for the layer, so that history can
    /// still be mounted.
    Unreadable(Error),
    /// The branch has been deleted, or handed to another layer.
    Discarded,
}

impl LayerState {
    /// Logs `ops` as one record, and then applies them. The nodes that they change must have been
    /// through `Work::prepare`. It may use the reserve, so that a full disk can be emptied.
    pub fn change(&mut self, ops: Vec<Op>) -> Result<()> {
        let segment = self.log.active_segment(Purpose::Upkeep)?;
        self.log_and_apply(&segment, ops, &[], Purpose::Upkeep)
    }

    /// As `change`, for one that a request must not make twice. `node` is what it makes or changes.
    pub fn change_once(&mut self, mut ops: Vec<Op>, node: NodeId) -> Result<()> {
        ops.extend(Receipt::of_this_thread().map(|receipt| Action::Done(receipt).on(node)));
        self.change(ops)
    }

    /// As `change`, and also lays `data` over a file at an offset.
    pub fn write(
        &mut self,
        mut ops: Vec<Op>,
        (id, offset): (NodeId, u64),
        data: &ChecksummedData,
        purpose: Purpose,
    ) -> Result<()> {
        let segment = self.log.active_segment(purpose)?;
        ops.extend(data.lay_ops(&segment, id, offset));
        self.log_and_apply(&segment, ops, data.bytes, purpose)
    }

    fn log_and_apply(
        &mut self,
        segment: &Segment,
        ops: Vec<Op>,
        data: &[u8],
        purpose: Purpose,
    ) -> Result<()> {
        let mut encoded = Encoder(Vec::with_capacity(USUAL_OPS_BYTES));
        for op in &ops {
            op.encode(&mut encoded);
        }
        self.is_touched = true;
        // Replay takes a record whole or not at all, so no crash splits these operations. If the
        // disk is full, this fails before the tree has changed.
        self.log.append(segment, &encoded.0, data, purpose)?;
        self.ops_bytes += encoded.0.len() as u64;
        self.claim.raise_to(self.wanted_claim());
        self.apply_all(ops)
    }

    /// Changes the tree with no record, so that a checkpoint must precede the next one.
    pub fn change_unlogged(&mut self, ops: Vec<Op>) -> Result<()> {
        self.checkpointed = None;
        self.apply_all(ops)
    }

    fn apply_all(&mut self, ops: Vec<Op>) -> Result<()> {
        let mut displaced = Vec::new();
        for op in ops {
            if let Some(id) = apply(&mut self.tree, op)? {
                displaced.push(id);
            }
        }
        // Not earlier: an exchange takes a node's only name before it gives it the new one.
        for id in displaced {
            self.tree.reap(id);
        }
        Ok(())
    }

    /// To be called after a checkpoint whose operations have this size.
    pub fn reset_claim(&mut self, ops_bytes: u64) {
        self.ops_bytes = ops_bytes;
        self.claim.set(self.wanted_claim());
    }

    /// In whole steps, so that a small edit does not resize the reserve.
    fn wanted_claim(&self) -> u64 {
        (MIN_CLAIM_BYTES / 2 + CLAIM_FACTOR * self.ops_bytes).next_multiple_of(MIN_CLAIM_BYTES)
    }

    pub fn require_usable(&self) -> Result<()> {
        match &self.condition {
            Condition::Usable => Ok(()),
            Condition::Unreadable(error) => Err(error.clone()),
            Condition::Discarded => {
                let message =
                    format!("the branch {} has just been deleted or switched to", self.branch);
                Err(Error::failed(message).with_hint("try again"))
            }
        }
    }

    /// Takes a reference to a node for a mount, which gives it up with `Work::release`.
    pub fn hold(&mut self, id: NodeId) -> Result<(NodeId, Stat)> {
        self.tree.slot_mut(id)?.references += 1;
        Ok((id, self.tree.stat(id)?))
    }

    /// Whether `work/` may differ from the branch's head. Ignored files count, and so does a merge.
    pub fn has_edits(&self) -> bool {
        if self.merging.is_some() {
            return true;
        }
        // The root is always there, and a directory, unless the checkpoint was damaged. Then the
        // answer that deletes nothing is the safe one.
        let Ok(root) = self.tree.node(NodeId::ROOT) else { return true };
        let Some(dir) = root.as_dir() else { return true };
        !dir.edits.is_empty() || root.base_entry() != self.committed
    }

    /// Whether the checkpoint holds every change, so that a restart would have nothing to replay.
    pub fn is_checkpoint_current(&self) -> bool {
        self.checkpointed == Some(self.log.sequence)
    }

    /// Catches up with a move of the branch's head.
    pub fn follow_head(&mut self, history: &History) -> Result<()> {
        if let Some(head) = history.head(&self.branch)? {
            self.committed = history.root(&head)?;
        }
        Ok(())
    }

    /// Deletes the log, whose checkpoint must be gone from the tables.
    pub fn delete_log(&mut self) {
        self.checkpointed = None;
        self.spill = None;
        self.claim.set(0);
        self.log.delete();
    }

    /// Ends a layer whose checkpoint is gone. Whoever still holds it can change nothing through it,
    /// since a change would need a new checkpoint, and that is refused.
    pub fn discard(&mut self) {
        self.condition = Condition::Discarded;
        self.delete_log();
    }
}
