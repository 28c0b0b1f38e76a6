//! Saving the pending nodes in the database, and opening a layer from there.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::capture::Captured;
use super::layer::{State, Work};
use super::log::{Log, LogStart};
use super::node::{Body, NodeId};
use super::op::{Action, Binding, Op};
use super::segment::Segment;
use super::tidy::TidyLimits;
use super::tree::Tree;
use crate::error::{Context, Error, Result};
use crate::history::{History, RefName, Transaction};
use crate::lock::{Mutex, Rank};
use crate::object::{Content, Decoder, DirRef, Encoder, Entry, Time};
use crate::store::{Batch, Durability, Store, Table};

/// Whether the branch may have pending edits. One with no checkpoint has none.
pub(crate) fn has_checkpoint(store: &Store, branch: &RefName) -> Result<bool> {
    Ok(store.get_raw(Table::Checkpoints, branch.key())?.is_some())
}

impl Work {
    /// Opens a branch's layer as it was left, replaying what was logged after its checkpoint.
    pub(super) fn open(history: Arc<History>, branch: RefName) -> Result<Self> {
        let state = State::recover(&history, &branch)
            .context(|| format!("cannot read the pending edits of {branch}"))?;
        Ok(Self {
            history,
            branch_lock: Mutex::new(Rank::Branch, ()),
            state: Mutex::new(Rank::Layer, state),
            watchers: Mutex::default(),
        })
    }

    /// Makes pending edits durable, or removes all trace of the layer if it has none.
    pub(super) fn close(&self) -> Result<()> {
        let has_edits = self.state.lock().has_edits();
        if has_edits && let Err(error) = self.tidy_now() {
            tracing::warn!("cannot shorten the log of pending edits: {error}");
        }
        let mut state = self.state.lock();
        if state.has_edits() {
            if state.checkpointed != Some(state.log.sequence) {
                state.checkpoint(Transaction::begin(&self.history)?)?;
            }
        } else if has_checkpoint(self.store(), &state.branch)? {
            let mut batch = Batch::default();
            batch.delete(Table::Checkpoints, state.branch.key());
            // The old checkpoint may still need the log, until it is gone for certain.
            let durability =
                if state.log.bytes() > 0 { Durability::PowerLoss } else { Durability::Kill };
            self.store().write(batch, durability)?;
            state.checkpointed = None;
            state.log.cut();
            state.log.delete();
        }
        Ok(())
    }
}

impl State {
    fn recover(history: &History, branch: &RefName) -> Result<Self> {
        let store = &history.store;
        let committed = match history.head(branch)? {
            Some(head) => history.root(&head)?,
            None => Entry::new(Content::Dir(DirRef::empty()), 0o755, Time::from_secs(0)),
        };
        let mut tree = Tree::new(&committed);
        let (log, (staged, merging), checkpointed) = match store
            .get_raw(Table::Checkpoints, branch.key())?
        {
            None => {
                let id = getrandom::u64().map_err(Error::failed)?;
                let log = Log::open(store.dir().path(), LogStart { id, segment: 0, sequence: 0 })?;
                (log, (committed.clone(), None), None)
            }
            Some(saved) => {
                let mut input = Decoder::new(saved.into());
                let start =
                    LogStart { id: input.uint()?, segment: input.uint()?, sequence: input.uint()? };
                let base = input.get()?;
                let mut log = Log::open(store.dir().path(), start)?;
                let saved = Op::decode_all(input.raw(input.remaining())?, &log)?;
                let logged = super::replay::replay(&mut log, start.segment, store)?;
                saved.into_iter().chain(logged).try_for_each(|op| tree.apply(op).map(|_| ()))?;
                // Files that were unlinked while open are nobody's now.
                tree.pending.clone().into_iter().for_each(|id| tree.reap(id));
                let was_closed = log.segments.range(start.segment..).next().is_none();
                (log, base, was_closed.then_some(start.sequence))
            }
        };
        let tidy_limits = TidyLimits::after_checkpoint(&log, 0);
        Ok(Self {
            branch: branch.clone(),
            tree,
            log,
            committed,
            staged,
            merging,
            checkpointed,
            tidy_limits,
            is_discarded: false,
            is_ahead_of_mounts: false,
        })
    }

    /// Whether `work/` may differ from the branch's head. Ignored files count, and so does a merge.
    pub fn has_edits(&self) -> bool {
        self.merging.is_some()
            || self.tree.node(NodeId::ROOT).map_or(true, |root| {
                root.as_dir().is_none_or(|dir| !dir.edits.is_empty())
                    || root.base_entry() != self.committed
            })
    }

    /// Whether retiring `captured` would leave the checkpoint as it is.
    pub fn is_idle(&self, captured: &Captured) -> bool {
        let is_saved =
            self.checkpointed.map_or(self.log.sequence == 0, |saved| saved == self.log.sequence);
        is_saved
            && captured.root == self.staged
            && (captured.order.len() == 1 || !captured.ignored.is_empty())
    }

    /// Catches up with a move of the branch's head.
    pub fn follow_head(&mut self, history: &History) -> Result<()> {
        if let Some(head) = history.head(&self.branch)? {
            self.committed = history.root(&head)?;
        }
        Ok(())
    }

    /// Durably commits `transaction` together with the pending nodes, and empties the log of all
    /// but the data that they still use. Drop the result after unlocking: that can be slow.
    pub fn checkpoint(&mut self, mut transaction: Transaction) -> Result<Vec<Arc<Segment>>> {
        if self.is_discarded {
            let message =
                format!("the branch {} has just been deleted or switched to", self.branch);
            return Err(Error::failed(message).with_hint("try again"));
        }
        // A write that reports failure may still have happened, so neither checkpoint is trusted.
        self.checkpointed = None;
        let start = self.log.cut();
        let mut saved = Encoder::default();
        saved
            .uint(start.id)
            .uint(start.segment)
            .uint(start.sequence)
            .put(&self.staged)
            .put(&self.merging);
        let (mut used, mut count) = (BTreeMap::new(), 0);
        self.tree.describe(&mut |op| {
            used.extend(op.block().map(|block| (block.segment.number, block.segment.clone())));
            op.encode(&mut saved);
            count += 1;
        })?;
        used.values().try_for_each(|segment| segment.sync())?;
        transaction.batch.put(Table::Checkpoints, self.branch.key(), &saved.0);
        transaction.commit(Durability::PowerLoss)?;

        (self.checkpointed, self.log.synced) = (Some(start.sequence), start.sequence);
        let unused = self.log.prune(|number| used.contains_key(&number));
        self.tidy_limits = TidyLimits::after_checkpoint(&self.log, count);
        Ok(unused)
    }
}

impl Tree {
    /// Emits operations that rebuild the pending nodes: all the nodes first, and then their names.
    fn describe(&self, emit: &mut dyn FnMut(Op)) -> Result<()> {
        for &id in &self.pending {
            let node = self.node(id)?;
            emit(Action::Adopt(node.meta.clone(), node.base_entry().content).on(id));
        }
        for &id in &self.pending {
            match &self.node(id)?.body {
                Body::File(file) => {
                    emit(Action::Resize(file.size).on(id));
                    for (offset, extent) in file.overlay_from(0) {
                        emit(Action::Lay(offset, extent.clone()).on(id));
                    }
                }
                // A removed directory that a mount still holds has no entries.
                Body::Dir(dir) if self.dir(id).is_ok() => {
                    let entries = dir.entries as i64 - dir.base.entries as i64;
                    emit(
                        Action::Count(entries, dir.subdirs as i64 - dir.base.subdirs as i64).on(id),
                    );
                    for (name, edit) in &dir.edits {
                        emit(
                            Action::Bind(name.clone(), edit.map_or(Binding::Hidden, Binding::Node))
                                .on(id),
                        );
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }
}
