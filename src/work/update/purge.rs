//! Purging a path from one branch's `work/`, and from its log.

use super::base::replace_tree;
use super::writers::IfOpen;
use crate::error::Result;
use crate::history::tree_without;
use crate::object::TreePath;
use crate::progress::Progress;
use crate::work::branch_lock::BranchLock;
use crate::work::layer::Work;
use crate::work::log::cleaning::clean_segments;
use crate::work::snapshot::commit::stage;

/// Removes `path` as a pending edit, and rewrites the log so that it holds no copy.
pub(crate) fn purge_path(
    lock: &BranchLock,
    path: &TreePath,
    progress: &dyn Progress,
) -> Result<()> {
    let work = lock.work;
    let writer = work.store().writer();
    let staged = stage(lock, progress)?;
    let root = tree_without(&writer, &staged, path)?;
    writer.flush()?;
    if work.is_fast() {
        work.state.lock().tree.abandon_replaced(|_, former| former.starts_with(path));
    }
    if root != staged {
        replace_tree(lock, &root, IfOpen::Discard, progress, |_| Ok(()))?;
    }
    let branch = work.branch();
    if shows_path(work, path)? {
        progress.warn(&format!(
            "work/{path} of {branch} is ignored or was just written, and stays; delete it and \
             purge again"
        ));
    }
    if !rewrite_log(lock)? {
        progress.warn(&format!("the log of {branch} could not be rewritten, and may hold a copy"));
    }
    Ok(())
}

/// Whether `work/` has anything at `path`, ignored or not.
pub(crate) fn shows_path(work: &Work, path: &TreePath) -> Result<bool> {
    Ok(work.state.lock().tree.find(work.store(), path)?.is_some())
}

/// Moves the live data to new segments, and says whether the old ones are gone.
fn rewrite_log(lock: &BranchLock) -> Result<bool> {
    let mut state = lock.work.state.lock();
    state.log.rotate();
    let old_segments: Vec<u64> = state.log.segments.keys().copied().collect();
    drop(state);
    if !old_segments.is_empty() {
        clean_segments(lock, &old_segments)?;
    }
    let state = lock.work.state.lock();
    Ok(!state.log.segments.keys().any(|number| old_segments.contains(number)))
}
