//! Purging a path from one branch's `work/`, and from its log.

use super::BranchLock;
use super::layer::Work;
use super::node::NodeId;
use super::rebase::replace_tree;
use super::snapshot::stage;
use crate::error::Result;
use crate::history::without;
use crate::object::TreePath;
use crate::progress::Progress;

/// Removes `path` as a pending edit, and rewrites the log so that it holds no copy.
pub(crate) fn purge_path(
    lock: &BranchLock,
    path: &TreePath,
    progress: &dyn Progress,
) -> Result<()> {
    let (work, writer) = (lock.work, lock.work.store().writer());
    let staged = stage(lock, progress)?;
    let root = without(&writer, &staged, path)?;
    writer.flush()?;
    if root != staged {
        replace_tree(lock, &root, |_| Ok(()))?;
    }
    let branch = work.branch();
    if shows_path(work, path)? {
        progress.warn(&format!(
            "work/{path} of {branch} is ignored or was just written, and stays; delete it and purge again"
        ));
    }
    if !renew_log(work)? {
        progress.warn(&format!("the log of {branch} could not be rewritten, and may hold a copy"));
    }
    Ok(())
}

/// Whether `work/` has anything at `path`, ignored or not.
pub(crate) fn shows_path(work: &Work, path: &TreePath) -> Result<bool> {
    let (tree, mut node) = (&mut work.state.lock().tree, Some(NodeId::ROOT));
    for name in path.names() {
        let dir = node.filter(|dir| tree.dir(*dir).is_ok());
        node = dir.map_or(Ok(None), |dir| tree.child(work.store(), dir, &name))?;
    }
    Ok(node.is_some())
}

/// Copies the data that is still pending to new segments, and says whether the old ones are gone.
fn renew_log(work: &Work) -> Result<bool> {
    let old: std::collections::BTreeSet<u64> = {
        let log = &mut work.state.lock().log;
        log.cut();
        log.segments.keys().copied().collect()
    };
    if !old.is_empty() {
        work.vacate(&old)?;
    }
    Ok(!work.state.lock().log.segments.keys().any(|number| old.contains(number)))
}
