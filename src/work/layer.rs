//! One branch's writable layer: its locks, and the one way in which it is changed.

use std::sync::{Arc, Weak};

use super::log::Log;
use super::merging::Merging;
use super::node::{NodeId, Stat};
use super::op::{Action, Binding, Op};
use super::tidy::TidyLimits;
use super::tree::Tree;
use crate::error::Result;
use crate::history::{History, RefName, Transaction};
use crate::lock::Mutex;
use crate::object::{Encoder, Entry, Name, TreePath};
use crate::store::Store;

/// Something that a kernel may have cached, and that has changed behind its back.
#[derive(Debug)]
pub(crate) enum Stale {
    Name(NodeId, Name),
    Directory(NodeId),
}

/// A mount of the layer. It is called with no lock held that a request needs.
pub(crate) trait Watcher: Send + Sync {
    /// Returns once all that was stored through shared mappings has been written to the layer.
    fn flush_mappings(&self) -> Result<()>;

    fn invalidate(&self, stale: &[Stale]);

    /// Unlike the others, this is called with the layer locked, and must not wait for a request.
    fn open_for_writing(&self) -> Vec<NodeId>;
}

/// A branch's newest revision plus the edits since.
pub(crate) struct Work {
    pub(super) history: Arc<History>,
    /// Held for a whole snapshot or other change of the base. Requests never take it.
    pub(super) branch_lock: Mutex<()>,
    /// Held briefly by every request.
    pub(super) state: Mutex<State>,
    pub(super) watchers: Mutex<Vec<Weak<dyn Watcher>>>,
}

pub(super) struct State {
    pub branch: RefName,
    pub tree: Tree,
    pub log: Log,
    /// The root of the branch's head, or an empty directory before the first commit.
    pub committed: Entry,
    /// The stored root that the tree's bases were last brought in line with.
    pub staged: Entry,
    pub merging: Option<Arc<Merging>>,
    /// The log's sequence number at the checkpoint in the database. `None` if that checkpoint and
    /// the log no longer lead to the tree in memory, so that a new one must precede any change.
    pub checkpointed: Option<u64>,
    pub tidy_limits: TidyLimits,
    /// Set once the branch is deleted, or has been handed to another layer.
    pub is_discarded: bool,
    /// Set from a change of the base until the mounts have been told of it.
    pub is_ahead_of_mounts: bool,
}

impl Work {
    pub fn branch(&self) -> RefName {
        self.state.lock().branch.clone()
    }

    pub fn watch(&self, watcher: Weak<dyn Watcher>) {
        let mut watchers = self.watchers.lock();
        watchers.retain(|watcher| watcher.strong_count() > 0);
        watchers.push(watcher);
    }

    pub(super) fn watchers(&self) -> Vec<Arc<dyn Watcher>> {
        self.watchers.lock().iter().filter_map(Weak::upgrade).collect()
    }

    pub(super) fn store(&self) -> &Store {
        &self.history.store
    }

    pub fn stat(&self, id: NodeId) -> Result<Stat> {
        self.state.lock().tree.stat(id)
    }

    /// One of a node's paths, unless it has been unlinked.
    pub fn path(&self, id: NodeId) -> Option<TreePath> {
        self.state.lock().tree.path(id)
    }

    /// Gives up references that lookups, listings and creations took.
    pub fn release(&self, id: NodeId, count: u64) {
        self.state.lock().tree.release(id, count);
    }

    /// Makes every change so far survive a power cut.
    pub fn sync(&self) -> Result<()> {
        let (segments, sequence): (Vec<_>, _) = {
            let log = &self.state.lock().log;
            if log.synced == log.sequence {
                return Ok(());
            }
            (log.segments.values().cloned().collect(), log.sequence)
        };
        segments.iter().try_for_each(|segment| segment.sync())?;
        let mut state = self.state.lock();
        state.log.synced = state.log.synced.max(sequence);
        if state.checkpointed.is_some() {
            // An empty record says so, which lets replay tell later damage from a torn end.
            _ = state.log.append(&[], &[]).and_then(|()| state.log.pad());
        }
        Ok(())
    }

    /// Readies `nodes` to be changed, by making them pending.
    pub(super) fn prepare(&self, state: &mut State, nodes: &[NodeId]) -> Result<()> {
        if state.checkpointed.is_none() {
            self.store().require_writable()?;
            state.checkpoint(Transaction::begin(&self.history)?)?;
        }
        nodes.iter().try_for_each(|id| self.adopt(state, *id))
    }

    /// Makes a node pending, after the directories above each of its names.
    fn adopt(&self, state: &mut State, id: NodeId) -> Result<()> {
        if state.tree.pending.contains(&id) {
            return Ok(());
        }
        let node = state.tree.node(id)?;
        let (meta, entry) = (node.meta.clone(), node.base_entry());
        if let Some(link) = entry.link {
            state.tree.load_links(self.store(), &entry, link.id)?;
        }
        let mut ops = vec![Action::Adopt(meta, entry.content).on(id)];
        for (dir, name) in state.tree.slot(id)?.places.clone() {
            crate::object::with_stack(|| self.adopt(state, dir))?;
            ops.push(Action::Bind(name, Binding::Node(id)).on(dir));
        }
        state.change(ops, &[])
    }

    /// The root of the branch's head, or the empty directory that a new branch starts from.
    pub fn committed(&self) -> Entry {
        self.state.lock().committed.clone()
    }

    /// The merge that is waiting for the user, if there is one.
    pub fn merging(&self) -> Option<Arc<Merging>> {
        self.state.lock().merging.clone()
    }
}

impl State {
    /// Logs operations on prepared nodes as one record, with their data, and then applies them.
    pub fn change(&mut self, ops: Vec<Op>, data: &[u8]) -> Result<()> {
        let mut encoded = Encoder(Vec::with_capacity(192));
        ops.iter().for_each(|op| op.encode(&mut encoded));
        self.log.append(&encoded.0, data)?;
        let mut displaced = Vec::new();
        for op in ops {
            displaced.extend(self.tree.apply(op)?);
        }
        displaced.into_iter().for_each(|id| self.tree.reap(id));
        Ok(())
    }

    /// Takes a reference to a node for a mount.
    pub fn hold(&mut self, id: NodeId) -> Result<(NodeId, Stat)> {
        self.tree.slot_mut(id)?.holds += 1;
        Ok((id, self.tree.stat(id)?))
    }

    /// Ends a layer whose checkpoint is gone. Whoever still holds it can change nothing through it.
    pub fn discard(&mut self) {
        self.is_discarded = true;
        self.checkpointed = None;
        self.log.cut();
        self.log.delete();
    }
}
