//! Giving a layer another base, in one durable step with a change of history.
//!
//! The change is not logged. It is made in memory and saved by a checkpoint, with the layer locked
//! from before the one until after the other. So a request sees all of it or none, as does a
//! restart.

use std::mem::replace;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::merging::Merging;
use super::rebase::{apply_rebase, plan_rebase};
use super::writers::{IfOpen, lock_between_writers};
use crate::error::Result;
use crate::history::{RefName, Revision, Transaction};
use crate::object::{Entry, Source, TreePath};
use crate::progress::Progress;
use crate::work::branch_lock::BranchLock;
use crate::work::layer::Stale;
use crate::work::log::checkpoint::write_checkpoint;
use crate::work::ops::REVIVED_SUFFIX;
use crate::work::state::LayerState;

/// What a layer's edits lie over.
#[derive(Clone)]
pub(in crate::work) struct LayerBase {
    pub branch: RefName,
    /// It becomes the staged root.
    pub root: Entry,
    pub merging: Option<Arc<Merging>>,
}

/// What others must hear of once the layer is unlocked again.
pub(in crate::work) struct BaseEffects<'a> {
    progress: &'a dyn Progress,
    stale: Vec<Stale>,
    stranded: Vec<Stranded>,
}

/// A file that was open for writing at the instant when it was replaced.
struct Stranded {
    path: TreePath,
    may_come_back: bool,
}

/// Makes `work/` show `root` in place of the root that `stage` or `snapshot` last stored, in one
/// durable step with whatever `change_history` does. The objects must have been flushed.
///
/// Ignored files and newer edits stay. If one is in the way, this fails with
/// `ErrorKind::PendingEdits` and changes nothing. Mounts are up to date when it returns.
pub(crate) fn replace_tree<T>(
    lock: &BranchLock,
    root: &Entry,
    if_open: IfOpen,
    progress: &dyn Progress,
    change_history: impl FnOnce(&mut Transaction) -> Result<T>,
) -> Result<T> {
    let work = lock.work;
    let base = LayerBase { branch: work.branch(), root: root.clone(), merging: work.merging() };
    with_invalidation(lock, progress, |effects| {
        commit_base(lock, base, if_open, change_history, effects)
    })
}

/// Makes `head` the branch's newest revision, and what `work/` shows.
pub(in crate::work) fn move_to(
    lock: &BranchLock,
    head: &Revision,
    if_open: IfOpen,
    progress: &dyn Progress,
) -> Result<()> {
    let branch = lock.work.branch();
    let root = lock.work.history.root(head)?;
    replace_tree(lock, &root, if_open, progress, |transaction| {
        transaction.set_head(&branch, head.number)
    })
}

/// As [`replace_tree`], for any part of the base, at the user's wish.
pub(super) fn set_base<T>(
    lock: &BranchLock,
    base: LayerBase,
    progress: &dyn Progress,
    change_history: impl FnOnce(&mut Transaction) -> Result<T>,
) -> Result<T> {
    with_invalidation(lock, progress, |effects| {
        commit_base(lock, base, IfOpen::Warn, change_history, effects)
    })
}

/// Runs `change`. Even if it fails, the mounts are then told what it made stale, and the user which
/// writers it stranded.
pub(in crate::work) fn with_invalidation<T>(
    lock: &BranchLock,
    progress: &dyn Progress,
    change: impl FnOnce(&mut BaseEffects) -> T,
) -> T {
    let mut effects = BaseEffects { progress, stale: Vec::new(), stranded: Vec::new() };
    let outcome = change(&mut effects);
    // The kernel waits for requests here, so `change` must have let go of the locks that they need.
    // It may still open a replaced file by its old name, even afterwards, which `require_current`
    // refuses.
    for watcher in lock.work.watchers() {
        watcher.invalidate(&effects.stale);
    }
    // One that has been closed since is named too, since it may have been written to in between.
    for Stranded { path, may_come_back } in &effects.stranded {
        let fate = match path.split_last().filter(|_| *may_come_back) {
            Some((_, name)) => {
                format!("if it is written to, the old file comes back as {name}{REVIVED_SUFFIX}")
            }
            None => "what is written to it before it is opened again will be lost".to_owned(),
        };
        progress.warn(&format!("{path} was open for writing and has been replaced; {fate}"));
    }
    outcome
}

/// The part of [`set_base`] during which the layer is locked. Call it in [`with_invalidation`].
pub(in crate::work) fn commit_base<T>(
    lock: &BranchLock,
    base: LayerBase,
    if_open: IfOpen,
    change_history: impl FnOnce(&mut Transaction) -> Result<T>,
    effects: &mut BaseEffects,
) -> Result<T> {
    let history = &lock.work.history;
    let watchers = lock.work.watchers();
    let (mut state, still_open) =
        lock_between_writers(lock.work, &watchers, &base.root, if_open, effects.progress)?;
    let mut transaction = Transaction::begin(history)?;
    // This may refuse, so it runs while the layer is still untouched. If the next step refuses, the
    // transaction is dropped, and history is untouched too.
    let value = change_history(&mut transaction)?;
    let replaced_earlier = FxHashSet::from_iter(state.tree.former_paths.keys().copied());
    let old_base = swap_base(&mut state, &*history.store, base, &mut effects.stale)?;
    if if_open == IfOpen::Discard && lock.work.is_fast() {
        state.tree.abandon_replaced(|id, _| !replaced_earlier.contains(&id));
    }
    for file in still_open {
        let former = state.tree.former_paths.get(&file.id).filter(|_| lock.work.is_fast());
        // A hard link may have kept another of its names, and comes back beside only one.
        if state.tree.path(file.id).is_none() && former.is_none_or(|path| *path == file.path) {
            effects.stranded.push(Stranded { path: file.path, may_come_back: former.is_some() });
        }
    }

    for watcher in &watchers {
        watcher.expect(&effects.stale);
    }
    // A crash before this batch leaves the old base, with the old checkpoint and the whole log. One
    // after it leaves the new base together with the change of history.
    if let Err(error) = write_checkpoint(&mut state, transaction) {
        // The head has not moved, so `work/` must go back. No writer has got in since the swap.
        swap_base(&mut state, &*history.store, old_base, &mut effects.stale)?;
        return Err(error);
    }
    state.follow_head(history)?;
    Ok(value)
}

/// Changes the base in memory, and returns the old one.
fn swap_base(
    state: &mut LayerState,
    source: &dyn Source,
    new: LayerBase,
    stale: &mut Vec<Stale>,
) -> Result<LayerBase> {
    // All reading, and all refusing, is done here, before anything changes.
    let plan = plan_rebase(&mut state.tree, source, &state.staged, &new.root)?;
    // The old checkpoint and the log no longer lead to this tree.
    state.checkpointed = None;
    stale.extend(apply_rebase(&mut state.tree, plan)?);
    Ok(LayerBase {
        branch: replace(&mut state.branch, new.branch),
        root: replace(&mut state.staged, new.root),
        merging: replace(&mut state.merging, new.merging),
    })
}
