//! What a mount needs of its layer to carry on in another process.
//!
//! The log has the pending nodes, those with no name among them. The mount brings what the kernel
//! holds of the others, and those are loaded when they are used, or soon after.

use nix::errno::Errno;

use super::held_stores::report_loss;
use super::layer::Work;
use super::tree::node::{NodeId, Stat};
use super::tree::nodes::Dentry;
use super::tree::recall::{GivenOffsets, recall, recall_held, recall_offsets};
use super::tree::receipts::RequestId;
use crate::error::{Error, Result};
use crate::object::Name;

/// This many nodes are dealt with each time that the layer is locked.
pub(crate) const NODES_PER_STEP: usize = 512;

/// All that a mount has noted of one node.
#[derive(Default)]
pub(crate) struct HeldWork {
    pub references: u64,
    /// The directory and the name under which it was last seen.
    pub place: Option<(NodeId, Name)>,
    pub offsets: GivenOffsets,
}

/// Takes over what a mount held in the last process.
pub(crate) fn inherit(work: &Work, held: impl IntoIterator<Item = (NodeId, HeldWork)>) {
    let tree = &mut work.state.lock().tree;
    for (id, HeldWork { references, place, offsets }) in held {
        match tree.slots.get_mut(&id) {
            Some(slot) => slot.references += references,
            None => {
                *tree.absent.references.entry(id).or_default() += references;
                tree.absent.hints.extend(place.map(|(dir, name)| (id, Dentry { dir, name })));
            }
        }
        if offsets.last > 0 {
            tree.absent.offsets.entry(id).or_default().add(offsets);
        }
    }
}

/// Frees the nodes with no name that no mount has inherited. Call it once all have.
pub(crate) fn end_takeover(work: &Work) {
    work.state.lock().tree.reap_all();
}

/// Loads some more of what was inherited. Says whether any is left.
pub(crate) fn load_inherited(work: &Work) -> Result<bool> {
    let tree = &mut work.state.lock().tree;
    if recall_held(tree, work.store(), NODES_PER_STEP)? {
        return Ok(true);
    }
    let Some(&dir) = tree.absent.offsets.keys().next() else { return Ok(false) };
    if tree.is_live_dir(dir) {
        recall_offsets(tree, work.store(), dir)?;
    }
    tree.absent.offsets.remove(&dir);
    Ok(true)
}

/// Gives `note` the place and the offsets of each of these nodes. It is called with the layer locked.
pub(crate) fn describe_held(work: &Work, ids: &[NodeId], note: &mut dyn FnMut(NodeId, HeldWork)) {
    let tree = &work.state.lock().tree;
    for id in ids {
        let slot = tree.slots.get(id);
        let dentry = slot.and_then(|slot| slot.dentries.first()).or(tree.absent.hints.get(id));
        let place = dentry.map(|dentry| (dentry.dir, dentry.name.clone()));
        let mut offsets = tree.absent.offsets.get(id).cloned().unwrap_or_default();
        if let Some(listing) = slot.and_then(|slot| slot.listing.as_ref()) {
            offsets.add(listing.given_offsets());
        }
        note(*id, HeldWork { references: 0, place, offsets });
    }
}

/// Has the node in memory, if there is one with this id.
pub(crate) fn recall_node(work: &Work, id: NodeId) -> Result<()> {
    recall(&mut work.state.lock().tree, work.store(), id)
}

/// Holds the node that a file handle names. One that has been removed is `ESTALE`.
pub(crate) fn hold_by_id(work: &Work, id: NodeId) -> Result<Stat> {
    let state = &mut *work.state.lock();
    recall(&mut state.tree, work.store(), id)?;
    if state.tree.path(id).is_none() {
        return Err(Errno::ESTALE.into());
    }
    Ok(state.hold(id)?.1)
}

/// The node that a request made or changed, if it has taken effect.
pub(crate) fn receipt_of(work: &Work, request: RequestId) -> Option<NodeId> {
    work.state.lock().tree.receipts.find(request)
}

/// Holds the node that a request has made, unless nothing is left of it.
pub(crate) fn hold_again(work: &Work, id: NodeId) -> Result<Option<Stat>> {
    let state = &mut *work.state.lock();
    recall(&mut state.tree, work.store(), id)?;
    Ok(state.hold(id).ok().map(|(_, stat)| stat))
}

/// The nodes that are held and have no name.
pub(crate) fn orphans(work: &Work) -> Vec<NodeId> {
    work.state.lock().tree.orphans.iter().copied().collect()
}

pub(crate) fn pending_nodes(work: &Work) -> Vec<NodeId> {
    work.state.lock().tree.pending.iter().copied().collect()
}

/// Reports that the last process held stores to this file in its memory.
pub(crate) fn report_lost_stores(work: &Work, id: NodeId) -> Result<()> {
    let state = &mut *work.state.lock();
    recall(&mut state.tree, work.store(), id)?;
    report_loss(work, state, id, &Error::failed("the daemon died while they waited for room"));
    Ok(())
}
