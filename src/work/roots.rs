//! The stored objects that a layer refers to, which garbage collection must keep.

use super::BranchLock;
use super::checkpoint::has_checkpoint;
use super::extents::Origin;
use super::layer::{State, Work};
use crate::error::Result;
use crate::history::Transaction;
use crate::object::{Id, TreePath};

/// An object that a layer needs.
pub(crate) struct UsedObject {
    /// `None` for a file that has been unlinked, and for the trees that the edits rest on.
    pub path: Option<TreePath>,
    pub id: Id,
}

/// The objects that the layer needs now.
pub(crate) fn objects_in_use(work: &Work) -> Vec<UsedObject> {
    objects_of(&work.state.lock())
}

/// As `objects_in_use`, but a checkpoint is made first, so that no crash can take the layer back to
/// a state that needed other objects.
pub(crate) fn settle_objects_in_use(work: &Work) -> Result<Vec<UsedObject>> {
    let _lock = BranchLock::take(work);
    work.sync()?;
    let mut state = work.state.lock();
    let mut unused_segments = Vec::new();
    if state.checkpointed != Some(state.log.sequence)
        && has_checkpoint(work.store(), &state.branch)?
    {
        unused_segments = state.checkpoint(Transaction::begin(&work.history)?)?;
    }
    let objects = objects_of(&state);
    drop(state);
    drop(unused_segments);
    Ok(objects)
}

fn objects_of(state: &State) -> Vec<UsedObject> {
    let mut objects = Vec::new();
    let merged = state.merging.iter().map(|merging| &merging.merged);
    for root in merged.chain([&state.staged]) {
        if let Some(id) = root.object() {
            objects.push(UsedObject { path: None, id });
        }
    }
    for (node, slot) in &state.tree.slots {
        let extents = slot.node.as_file().into_iter().flat_map(|file| file.overlay_from(0));
        let shared = extents.filter_map(|(_, extent)| match extent.origin {
            Origin::Stored(file) => Some(file.id.0),
            _ => None,
        });
        for id in slot.node.base_entry().object().into_iter().chain(shared) {
            objects.push(UsedObject { path: state.tree.path(*node), id });
        }
    }
    objects
}
