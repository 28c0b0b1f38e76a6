//! One branch's writable layer: its locks, and what its mounts and it ask of each other.
//!
//! Every edit takes the same three steps: lock `state`, call [`Work::prepare`] for the nodes that
//! it touches, and pass its operations to [`LayerState::change`].

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};

use super::held_stores::log_held_stores;
use super::log::checkpoint::write_checkpoint;
use super::log::cleaning::clean_log;
use super::log::op::{Action, Binding, Op};
use super::log::recovery::{Interruption, recover};
use super::snapshot::ignoring::Ignoring;
use super::state::LayerState;
use super::tree::node::{NodeId, Stat};
use super::tree::nodes::Dentry;
use super::update::merging::Merging;
use crate::error::Result;
use crate::history::{History, RefName, Transaction};
use crate::lock::{Mutex, Rank};
use crate::object::{Entry, Name, Time, TreePath, with_stack};
use crate::store::{Batch, Durability, Incident, Purpose, RepoDir, Store};

/// Something that a kernel may have cached, and that has changed behind its back.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Stale {
    /// What a name in this directory leads to.
    Name(NodeId, Name),
    /// The directory's listing and attributes.
    Directory(NodeId),
    /// The file's bytes and attributes.
    File(NodeId),
    Attributes(NodeId),
}

/// A mount of the layer. It is called with no lock held that a request needs.
pub(crate) trait Watcher: Send + Sync {
    /// Returns once all that programs have written, or stored through shared mappings, is in the layer.
    fn flush_writes(&self) -> Result<()>;

    /// Precedes `open_for_writing`, for a mount that hears of no `open` and has to search.
    fn look_for_writers(&self) {}

    /// Has the kernel drop what it has cached of `stale`.
    fn invalidate(&self, stale: &[Stale]);

    /// Has programs that watch the mount hear that these nodes have got this mtime.
    fn announce(&self, _nodes: &[NodeId], _mtime: Time) {}

    /// This and those below are called with the layer locked, and must not wait for a request.
    fn open_for_writing(&self) -> Vec<NodeId>;

    /// Says what `invalidate` will be given, before the change is durable. A successor may have to.
    fn expect(&self, _stale: &[Stale]) {}

    /// As `invalidate`, without waiting for it.
    fn invalidate_soon(&self, _stale: &[Stale]) {}

    /// Says that stores to a file have begun or ceased to wait in memory.
    fn note_held_stores(&self, _node: NodeId, _are_held: bool) {}

    /// Says that another mount is changing a node. Only one that has asked to `follow` hears this.
    fn changing(&self, _node: NodeId) {}
}

#[derive(Default)]
struct Watchers(Mutex<Vec<Weak<dyn Watcher>>>);

impl Watchers {
    fn add(&self, watcher: Weak<dyn Watcher>) {
        let mut watchers = self.0.lock();
        watchers.retain(|watcher| watcher.strong_count() > 0);
        watchers.push(watcher);
    }

    fn all(&self) -> Vec<Arc<dyn Watcher>> {
        self.0.lock().iter().filter_map(Weak::upgrade).collect()
    }
}

/// A branch's newest revision plus the edits since. Any number of threads may use it at once.
pub(crate) struct Work {
    pub(super) history: Arc<History>,
    /// Held while the log is cleaned.
    pub(super) cleaning: Mutex<()>,
    /// Held for a whole snapshot or other change of the base. Requests never take it.
    pub(super) branch_lock: Mutex<()>,
    /// Held briefly by every request.
    pub(super) state: Mutex<LayerState>,
    watchers: Watchers,
    followers: Watchers,
    has_fast_mount: AtomicBool,
    pub(super) honours_gitignore: GitignoreSetting,
    /// Paths that no `.gitignore` keeps out although no revision has them yet, and those above them.
    pub(super) also_tracked: OnceLock<Arc<BTreeSet<TreePath>>>,
}

/// Says whether `.gitignore` files count, by the settings as they are at that moment.
pub(crate) type GitignoreSetting = fn(&RepoDir) -> Result<bool>;

impl Work {
    /// Opens a branch's layer as it was left, replaying what was logged after its checkpoint.
    ///
    /// If that meets damage, the layer is there all the same, and [`require_usable`] says why it
    /// shows nothing.
    ///
    /// [`require_usable`]: Self::require_usable
    pub(super) fn open(
        history: Arc<History>,
        branch: &RefName,
        after: Interruption,
    ) -> Result<Self> {
        let state = recover(&history, branch, after)?;
        Ok(Self {
            history,
            cleaning: Mutex::new(Rank::Cleaning, ()),
            branch_lock: Mutex::new(Rank::Branch, ()),
            state: Mutex::new(Rank::Layer, state),
            watchers: Watchers::default(),
            followers: Watchers::default(),
            has_fast_mount: false.into(),
            honours_gitignore: |_| Ok(false),
            also_tracked: OnceLock::new(),
        })
    }

    pub fn require_usable(&self) -> Result<()> {
        self.state.lock().require_usable()
    }

    /// The losses that have not been recorded yet.
    pub fn incidents(&self) -> Vec<Incident> {
        self.state.lock().incidents.clone()
    }

    /// Records them, which a change of the layer would do too.
    pub fn save_incidents(&self) -> Result<()> {
        let mut state = self.state.lock();
        if !state.incidents.is_empty() {
            write_checkpoint(&mut state, Transaction::begin(&self.history)?)?;
        }
        Ok(())
    }

    /// The bytes of stores through mappings that are only in memory, for the lack of room.
    pub fn held_bytes(&self) -> u64 {
        self.state.lock().held_stores.bytes()
    }

    pub fn has_held_stores(&self, id: NodeId) -> bool {
        self.state.lock().held_stores.has_any_for(id)
    }

    /// A switch changes it, unless the caller holds the branch lock.
    pub fn branch(&self) -> RefName {
        self.state.lock().branch.clone()
    }

    /// The root of the branch's head, or the empty directory that a new branch starts from.
    pub fn committed(&self) -> Entry {
        self.state.lock().committed.clone()
    }

    /// Has these paths committed whatever a `.gitignore` says. It can be done once while the layer is open.
    pub fn track_also(&self, paths: Vec<TreePath>) {
        let with_those_above =
            |path| std::iter::successors(Some(path), |it: &TreePath| Some(it.split_last()?.0));
        self.also_tracked
            .get_or_init(|| Arc::new(paths.into_iter().flat_map(with_those_above).collect()));
    }

    /// Whether there are any rules for what to ignore, even such as cannot be read.
    pub fn ignores_anything(&self) -> bool {
        !Ignoring::of(self).is_ok_and(|ignoring| ignoring.is_empty())
    }

    /// The merge that is waiting for the user, if there is one.
    pub fn merging(&self) -> Option<Arc<Merging>> {
        self.state.lock().merging.clone()
    }

    pub fn store(&self) -> &Store {
        &self.history.store
    }

    /// Adds a mount, for as long as that lives.
    pub fn watch(&self, watcher: Weak<dyn Watcher>) {
        self.watchers.add(watcher);
    }

    /// Also tells a mount of each change, since its kernel sees none being made.
    pub fn follow(&self, watcher: Weak<dyn Watcher>) {
        self.followers.add(watcher);
    }

    /// Says whether the layer's writable mount is a fast one. Its kernel opens files unseen, and sets
    /// the times of those that are written to.
    pub fn set_fast(&self, is_fast: bool) {
        self.has_fast_mount.store(is_fast, Relaxed);
    }

    pub(super) fn is_fast(&self) -> bool {
        self.has_fast_mount.load(Relaxed)
    }

    pub(super) fn watchers(&self) -> Vec<Arc<dyn Watcher>> {
        self.watchers.all()
    }

    /// Has inode numbers and ctimes last from now on. With `is_lasting`, also through the changes that
    /// are made while nothing is mounted. Returns what names the layer, whatever its branch.
    pub fn keep_identities(&self, is_lasting: bool) -> u64 {
        let state = &mut *self.state.lock();
        let is_usable = state.require_usable().is_ok();
        let identities = &mut state.tree.identities;
        if !std::mem::replace(&mut identities.is_kept, true) && is_lasting && is_usable {
            let mut batch = Batch::default();
            identities.add_family_to(&mut batch, &state.branch);
            // The first checkpoint has it too.
            _ = self.store().write(batch, Durability::Kill);
        }
        identities.family.number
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

    /// Refuses to open for writing a file that has been replaced. Call this once the watcher reports
    /// the writer.
    pub fn require_current(&self, node: NodeId) -> Result<()> {
        self.state.lock().tree.require_current(node)
    }

    /// Makes every change so far survive a power cut.
    pub fn sync(&self) -> Result<()> {
        let mut state = self.state.lock();
        log_held_stores(self, &mut state, Purpose::Growth)?;
        let sequence = state.log.sequence;
        if state.log.synced == sequence {
            return Ok(());
        }
        let segments = state.log.all_segments();
        if segments.iter().any(|segment| segment.has_failed()) {
            // This copies what they hold to new ones, and needs none of their records.
            return write_checkpoint(&mut state, Transaction::begin(&self.history)?).map(drop);
        }
        drop(state);

        // Writers carry on meanwhile. Their records are numbered from `sequence` up, so nothing is
        // claimed for them.
        for segment in &segments {
            segment.sync()?;
        }

        let mut state = self.state.lock();
        let may_append = state.checkpointed.is_some();
        state.log.note_synced(sequence, may_append);
        Ok(())
    }

    /// Runs a change, and once more if it lacked room and log cleaning may have made some.
    pub(super) fn with_cleaning<T>(&self, mut change: impl FnMut() -> Result<T>) -> Result<T> {
        match change() {
            Err(error) if error.is_out_of_room() => {
                // If this fails, the second try says what is wrong.
                _ = clean_log(self);
                change()
            }
            outcome => outcome,
        }
    }

    /// Readies the log for a record, and `nodes` to be changed, by making them pending.
    pub(super) fn prepare(&self, state: &mut LayerState, nodes: &[NodeId]) -> Result<()> {
        if state.checkpointed.is_none() {
            // A record means something only on top of a checkpoint that leads to this very tree.
            write_checkpoint(state, Transaction::begin(&self.history)?)?;
        }
        for &id in nodes {
            self.adopt(state, id, LayerState::change)?;
            for follower in self.followers.all() {
                follower.changing(id);
            }
        }
        Ok(())
    }

    /// Makes a node pending in memory alone, for a command that may only be reading.
    pub(super) fn adopt_unlogged(&self, state: &mut LayerState, id: NodeId) -> Result<()> {
        self.adopt(state, id, LayerState::change_unlogged)
    }

    /// Makes a node pending, after the directories above each of its names. What `work/` shows does
    /// not change by it, so a failure or a crash between its records does no harm.
    fn adopt(
        &self,
        state: &mut LayerState,
        id: NodeId,
        change: fn(&mut LayerState, Vec<Op>) -> Result<()>,
    ) -> Result<()> {
        if state.tree.pending.contains(&id) {
            return Ok(());
        }
        let node = state.tree.node(id)?;
        let meta = node.meta.clone();
        let entry = node.base_entry();
        if let Some(link) = entry.link {
            // A name that was left out would go on showing the stored file.
            state.tree.load_links(self.store(), &entry, link.id)?;
        }
        let mut ops = vec![Action::Adopt(meta, entry.content).on(id)];
        ops.extend(state.tree.slot(id)?.since().map(|since| Action::Since(since).on(id)));
        for Dentry { dir, name } in state.tree.slot(id)?.dentries.clone() {
            with_stack(|| self.adopt(state, dir, change))?;
            ops.push(Action::Bind(name, Binding::Node(id)).on(dir));
        }
        change(state, ops)
    }
}
