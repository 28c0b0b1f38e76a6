//! Files that are open for writing when a new tree is about to replace them.
//!
//! What is written to a replaced file afterwards is kept nowhere, so a writer that is only passing,
//! as a shell's `>>` is, must not be caught half-way. One that stays is warned of.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::lock::MutexGuard;
use crate::object::{Entry, Source, TreePath};
use crate::progress::Progress;
use crate::work::layer::{Watcher, Work};
use crate::work::state::LayerState;
use crate::work::tree::node::NodeId;

/// How long an update waits for writers to close the files that it replaces.
const WRITER_TIMEOUT: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// A file that is open for writing.
pub(super) struct WrittenFile {
    id: NodeId,
    path: TreePath,
}

/// Locks the layer once no file that `new_root` replaces is open for writing, or the time is up.
pub(super) fn lock_between_writers<'a>(
    work: &'a Work,
    watchers: &[Arc<dyn Watcher>],
    new_root: &Entry,
) -> Result<MutexGuard<'a, LayerState>> {
    let start = Instant::now();
    loop {
        // An `open` reports itself before it asks for this lock in `require_current`. So it is
        // either seen here, or finds out there that its file has been replaced.
        let state = work.state.lock();
        let is_busy = replaces_open_file(&state, work.store(), watchers, new_root)?;
        if !is_busy || start.elapsed() > WRITER_TIMEOUT {
            return Ok(state);
        }
        drop(state);
        std::thread::sleep(POLL_INTERVAL);
    }
}

fn replaces_open_file(
    state: &LayerState,
    source: &dyn Source,
    watchers: &[Arc<dyn Watcher>],
    new_root: &Entry,
) -> Result<bool> {
    let mut replaces_any = false;
    for watcher in watchers {
        for id in watcher.open_for_writing() {
            let Some(path) = state.tree.path(id) else { continue };
            replaces_any |= state.staged.find(source, &path)? != new_root.find(source, &path)?;
        }
    }
    Ok(replaces_any)
}

/// The files that are open for writing and have a path.
pub(super) fn files_being_written(work: &Work) -> Vec<WrittenFile> {
    let with_path = |id| Some(WrittenFile { id, path: work.path(id)? });
    open_for_writing(work).into_iter().filter_map(with_path).collect()
}

/// Warns of those of `files` that are still open, and have lost their paths.
pub(super) fn warn_of_replaced(work: &Work, files: &[WrittenFile], progress: &dyn Progress) {
    let still_open = open_for_writing(work);
    for WrittenFile { id, path } in files {
        if still_open.contains(id) && work.path(*id).is_none() {
            progress.warn(&format!(
                "{path} was open for writing and has been replaced; what is written to it \
                 before it is opened again will be lost"
            ));
        }
    }
}

fn open_for_writing(work: &Work) -> Vec<NodeId> {
    work.watchers().iter().flat_map(|watcher| watcher.open_for_writing()).collect()
}
