//! Files that are open for writing when a new tree is about to replace them.
//!
//! What is written to a replaced file afterwards is kept nowhere, so a writer that is only passing,
//! as a shell's `>>` is, must not be caught half-way. One that stays stops the update, or is warned
//! of. A fast mount can miss a writer, and `ops/revive.rs` keeps what that writes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::error::{Error, ErrorKind, Result};
use crate::lock::MutexGuard;
use crate::object::{Entry, Source, TreePath};
use crate::progress::Progress;
use crate::work::layer::{Watcher, Work};
use crate::work::state::LayerState;
use crate::work::tree::node::NodeId;

/// How long an update waits for writers to close the files that it replaces.
const WRITER_TIMEOUT: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// What an update does about a file that stays open for writing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfOpen {
    /// Fail as for a pending edit. This is for a command that nobody may be watching.
    Refuse,
    /// Replace it and say so. The user has asked for just that.
    Warn,
    /// As `Warn`, and not even a fast mount brings it back.
    Discard,
}

/// A file that is open for writing.
#[derive(PartialEq, Eq)]
pub(super) struct WrittenFile {
    pub id: NodeId,
    pub path: TreePath,
}

/// Locks the layer once no file that `new_root` replaces is open for writing, or the time is up.
/// Also returns the files that are still open then.
pub(super) fn lock_between_writers<'a>(
    work: &'a Work,
    watchers: &[Arc<dyn Watcher>],
    new_root: &Entry,
    if_open: IfOpen,
    progress: &dyn Progress,
) -> Result<(MutexGuard<'a, LayerState>, Vec<WrittenFile>)> {
    let start = Instant::now();
    loop {
        for watcher in watchers {
            watcher.look_for_writers();
        }
        // An `open` reports itself before it asks for this lock in `require_current`. So it is
        // either seen here, or finds out there that its file has been replaced.
        let state = work.state.lock();
        let still_open = open_files_replaced(&state, work.store(), watchers, new_root)?;
        let is_late = start.elapsed() > WRITER_TIMEOUT;
        match still_open.first() {
            Some(file) if is_late && if_open == IfOpen::Refuse => {
                let message = format!("work/{} of {} is open for writing", file.path, state.branch);
                return Err(Error::new(ErrorKind::PendingEdits, message)
                    .with_hint("close it, and try again"));
            }
            Some(_) if !is_late => {}
            _ => return Ok((state, still_open)),
        }
        drop(state);
        // A user who has left could not be warned.
        progress.advance(0)?;
        std::thread::sleep(POLL_INTERVAL);
    }
}

fn open_files_replaced(
    state: &LayerState,
    source: &dyn Source,
    watchers: &[Arc<dyn Watcher>],
    new_root: &Entry,
) -> Result<Vec<WrittenFile>> {
    let mut files = Vec::new();
    for watcher in watchers {
        for id in watcher.open_for_writing() {
            // Nothing says by which of a hard link's names it was opened.
            for path in state.tree.paths(id) {
                let is_replaced =
                    state.staged.find(source, &path)? != new_root.find(source, &path)?;
                let file = WrittenFile { id, path };
                if is_replaced && !files.contains(&file) {
                    files.push(file);
                }
            }
        }
    }
    Ok(files)
}
