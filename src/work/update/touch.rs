//! Having `make` and editors notice an update. A file arrives with the mtime that it has in its revision,
//! which may be older than what was built from the file before it.

use std::collections::BTreeSet;

use crate::error::Result;
use crate::history::{Change, Impact, diff_trees};
use crate::object::{Entry, Kind, Time, TreePath};
use crate::progress::Progress;
use crate::work::branch_lock::BranchLock;
use crate::work::layer::Stale;
use crate::work::ops::{self, AttrChange};
use crate::work::snapshot::incidental::record_stamp;

/// Gives the present time to each file whose content is not as in `before`, and to each directory that
/// has gained or lost a name.
pub(super) fn touch_changed(lock: &BranchLock, before: Entry) -> Result<()> {
    let work = lock.work;
    let mut paths = BTreeSet::new();
    visit_changes(lock, before, &mut |change| {
        if change.new.is_some() {
            paths.insert(change.path.clone());
        }
        if change.old.is_none() || change.new.is_none() {
            paths.extend(change.path.split_last().map(|(parent, _)| parent));
        }
    })?;
    if paths.is_empty() {
        return Ok(());
    }
    let now = Time::now();
    record_stamp(work.store(), now)?;
    let mut nodes = Vec::new();
    let mut stale = Vec::new();
    let mut touch = |path| {
        let held = {
            let state = &mut *work.state.lock();
            state.tree.find(work.store(), path)?.map(|node| state.hold(node)).transpose()?
        };
        // A writer may have taken it away since.
        let Some((node, stat)) = held else { return Ok(()) };
        let touched =
            ops::set_attrs(work, node, &AttrChange { mtime: Some(now), ..AttrChange::default() });
        work.release(node, 1);
        nodes.push(node);
        stale.push(if stat.kind == Kind::Dir {
            Stale::Directory(node)
        } else {
            Stale::Attributes(node)
        });
        touched.map(drop)
    };
    let mut outcome = Ok(());
    for path in &paths {
        outcome = outcome.and_then(|()| touch(path));
    }
    for watcher in work.watchers() {
        watcher.invalidate(&stale);
        watcher.announce(&nodes, now);
    }
    outcome
}

/// `newest_ignored` is the latest mtime of what may have been built.
pub(super) fn warn_of_old_mtimes(
    lock: &BranchLock,
    before: Entry,
    newest_ignored: Time,
    progress: &dyn Progress,
) -> Result<()> {
    let mut first = None;
    visit_changes(lock, before, &mut |change| {
        let replaced = change.old.as_ref().map_or(newest_ignored, |old| old.attrs.mtime);
        let is_old =
            |new: &Entry| new.as_dir().is_none() && new.attrs.mtime < newest_ignored.max(replaced);
        if change.new.as_ref().is_some_and(is_old) {
            first.get_or_insert_with(|| change.path.clone());
        }
    })?;
    if let Some(path) = first {
        progress.warn(&format!(
            "{path} has changed and has an older mtime, so `make` may miss that; use --touch, or set \
             `touch = true` in config.toml"
        ));
    }
    Ok(())
}

/// Shows `visit` each path that has come, gone or got other content since `before`.
fn visit_changes(lock: &BranchLock, before: Entry, visit: &mut dyn FnMut(&Change)) -> Result<()> {
    let after = lock.work.state.lock().staged.clone();
    diff_trees(lock.work.store(), &TreePath::root(), Some(before), Some(after), &mut |change| {
        if Impact::between(change.old.as_ref(), change.new.as_ref()) >= Impact::Content {
            visit(change);
        }
        Ok(change.new.is_some())
    })
}
