//! Files that are open for writing when a new tree is about to replace them.
//!
//! What is written to a replaced file afterwards is kept nowhere, so a writer that is only passing,
//! as a shell's `>>` is, must not be caught half-way.

use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::errno::Errno;

use super::layer::{State, Watcher};
use super::{NodeId, Work};
use crate::error::Result;
use crate::lock::MutexGuard;
use crate::object::{Entry, TreePath};

const PATIENCE: Duration = Duration::from_millis(500);
const POLL_EVERY: Duration = Duration::from_millis(2);

impl Work {
    /// Refuses a file that the kernel reached by a name which it is about to be told to forget.
    /// On `ESTALE` it looks the name up again. Call this once the watcher reports the writer.
    pub fn require_current(&self, node: NodeId) -> Result<()> {
        let state = self.state.lock();
        let is_replaced = state.is_ahead_of_mounts && state.tree.path(node).is_none();
        if is_replaced { Err(Errno::ESTALE.into()) } else { Ok(()) }
    }

    pub(super) fn open_for_writing(&self) -> Vec<NodeId> {
        self.watchers().iter().flat_map(|watcher| watcher.open_for_writing()).collect()
    }

    pub(super) fn files_being_written(&self) -> Vec<(NodeId, TreePath)> {
        let nodes = self.open_for_writing().into_iter();
        nodes.filter_map(|node| Some((node, self.path(node)?))).collect()
    }

    /// Locks the layer once no file that `root` replaces is open for writing, or patience runs out.
    pub(super) fn lock_between_writers(
        &self,
        watchers: &[Arc<dyn Watcher>],
        root: &Entry,
    ) -> Result<MutexGuard<'_, State>> {
        let start = Instant::now();
        loop {
            let (state, mut is_busy) = (self.state.lock(), false);
            let nodes = watchers.iter().flat_map(|watcher| watcher.open_for_writing());
            for path in nodes.filter_map(|node| state.tree.path(node)) {
                is_busy |=
                    state.staged.find(self.store(), &path)? != root.find(self.store(), &path)?;
            }
            if !is_busy || start.elapsed() > PATIENCE {
                return Ok(state);
            }
            drop(state);
            std::thread::sleep(POLL_EVERY);
        }
    }
}
