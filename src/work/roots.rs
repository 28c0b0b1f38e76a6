//! The stored objects that a layer refers to, which garbage collection must keep.

use super::branch_lock::BranchLock;
use super::branches::Branches;
use super::layer::Work;
use super::log::checkpoint::{has_checkpoint, write_checkpoint};
use super::state::{Condition, LayerState};
use super::tree::extents::Origin;
use super::tree::node::NodeId;
use crate::error::Result;
use crate::history::Transaction;
use crate::object::{Id, TreePath};

/// An object that a layer needs.
pub(crate) struct UsedObject {
    /// `None` for a file that has been unlinked, and for the staged and merged roots.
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
    let mut state = work.state.lock();
    // A switch may have handed the branch to another layer, whose checkpoint that now is. The caller
    // may have read that layer before the switch, so what it took over is still listed here.
    if matches!(state.condition, Condition::Discarded)
        || state.is_checkpoint_current()
        || !has_checkpoint(work.store(), &state.branch)?
    {
        return Ok(objects_of(&state));
    }
    // The checkpoint would sync the log too, but with writers locked out. It reports any failure.
    let segments = state.log.all_segments();
    drop(state);
    for segment in &segments {
        _ = segment.sync();
    }
    state = work.state.lock();
    let leftovers = write_checkpoint(&mut state, Transaction::begin(&work.history)?)?;
    let objects = objects_of(&state);
    drop(state);
    drop(leftovers);
    Ok(objects)
}

/// What the pending edits of all branches refer to, beside their heads.
pub(crate) fn objects_of_edits(branches: &Branches) -> Result<Vec<Id>> {
    let mut ids = Vec::new();
    for work in branches.all_work_even_if_damaged()? {
        let state = work.state.lock();
        let objects = objects_among(&state, |node| state.tree.pending.contains(&node));
        ids.extend(objects.iter().map(|object| object.id));
    }
    Ok(ids)
}

/// Clean nodes count too: one that has been replaced may still be open.
fn objects_of(state: &LayerState) -> Vec<UsedObject> {
    objects_among(state, |_| true)
}

fn objects_among(state: &LayerState, counts: impl Fn(NodeId) -> bool) -> Vec<UsedObject> {
    let mut objects = Vec::new();
    if matches!(state.condition, Condition::Unreadable(_)) {
        return objects;
    }
    if let Some(merging) = &state.merging
        && let Some(id) = merging.merged.object()
    {
        objects.push(UsedObject { path: None, id });
    }
    if let Some(id) = state.staged.object() {
        objects.push(UsedObject { path: None, id });
    }
    for (&node, slot) in state.tree.slots.iter().filter(|(node, _)| counts(**node)) {
        if let Some(id) = slot.node.base_entry().object() {
            objects.push(UsedObject { path: state.tree.path(node), id });
        }
        let Some(file) = slot.node.as_file() else { continue };
        for (_, extent) in file.overlay_from(0) {
            if let Origin::Stored(copied) = extent.origin {
                objects.push(UsedObject { path: state.tree.path(node), id: copied.id.0 });
            }
        }
    }
    objects
}
