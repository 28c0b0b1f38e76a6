//! All that a layer's lock guards.
//!
//! While `checkpointed` is set, replaying the log over the checkpoint gives the pending nodes of
//! `tree`. [`LayerState::change`] keeps that true. Whatever alters those nodes in another way must
//! write a checkpoint before it unlocks, or leave `checkpointed` cleared.

use std::sync::Arc;

use super::log::append::Log;
use super::log::limits::CleaningLimits;
use super::log::op::Op;
use super::tree::apply::apply;
use super::tree::node::{NodeId, Stat};
use super::tree::nodes::Tree;
use super::update::merging::Merging;
use crate::error::Result;
use crate::history::{History, RefName};
use crate::object::{Encoder, Entry};

/// Room for the operations of a usual record, so that encoding them allocates once.
const USUAL_OPS_BYTES: usize = 192;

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
    /// The log's sequence number at the checkpoint in the database. `None` if a new checkpoint must
    /// precede any change: there is none, or it and the log may not lead to the tree in memory.
    pub checkpointed: Option<u64>,
    pub cleaning: CleaningLimits,
    /// Set once the branch is deleted, or has been handed to another layer.
    pub is_discarded: bool,
}

impl LayerState {
    /// Logs `ops` as one record, with their data, and then applies them. The nodes that they change
    /// must have been through `Work::prepare`.
    pub fn change(&mut self, ops: Vec<Op>, data: &[u8]) -> Result<()> {
        let mut encoded = Encoder(Vec::with_capacity(USUAL_OPS_BYTES));
        for op in &ops {
            op.encode(&mut encoded);
        }
        // Replay takes a record whole or not at all, so no crash splits these operations. If the
        // disk is full, this fails before the tree has changed.
        self.log.append(&encoded.0, data)?;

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

    /// Deletes the log, whose checkpoint must be gone from the database.
    pub fn delete_log(&mut self) {
        self.checkpointed = None;
        self.log.delete();
    }

    /// Ends a layer whose checkpoint is gone. Whoever still holds it can change nothing through it,
    /// since a change would need a new checkpoint, and that is refused.
    pub fn discard(&mut self) {
        self.is_discarded = true;
        self.delete_log();
    }
}
