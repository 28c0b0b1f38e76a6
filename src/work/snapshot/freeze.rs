//! Freezing the pending nodes: the instant that a snapshot shows.
//!
//! Nothing is copied here. The live tree copies a node before it changes one that is shared.

use std::sync::Arc;

use nix::errno::Errno;
use rustc_hash::FxHashMap;

use crate::error::Result;
use crate::work::branch_lock::BranchLock;
use crate::work::tree::extents::{FileBody, Generation};
use crate::work::tree::node::{Node, NodeId};

/// The pending nodes at one instant.
pub(super) struct Frozen {
    pub nodes: FxHashMap<NodeId, FrozenNode>,
    /// The extents that are laid after the freeze have a higher one.
    pub generation: Generation,
}

pub(super) struct FrozenNode {
    pub node: Arc<Node>,
    /// How many names led to it, whether ignored or not.
    pub name_count: u32,
}

impl Frozen {
    pub fn node(&self, id: NodeId) -> Result<&FrozenNode> {
        self.nodes.get(&id).ok_or_else(|| Errno::ESTALE.into())
    }

    /// The bytes that were written and have not been stored.
    pub fn written(&self) -> u64 {
        self.nodes.values().filter_map(|frozen| frozen.node.as_file()).map(FileBody::written).sum()
    }
}

pub(super) fn freeze(lock: &BranchLock) -> Frozen {
    let mut state = lock.work.state.lock();
    // Later data goes to a segment of its own, so the frozen data need never be synced.
    state.log.rotate();

    let tree = &mut state.tree;
    let mut nodes = FxHashMap::default();
    for id in &tree.pending {
        let Some(slot) = tree.slots.get(id) else { continue };
        let name_count = slot.dentries.len() as u32;
        nodes.insert(*id, FrozenNode { node: slot.node.clone(), name_count });
    }
    let generation = tree.generation;
    tree.generation = generation.next();
    Frozen { nodes, generation }
}
