//! Finding things in `work/`: looking up, listing and reading symlinks. Nothing here is logged.

use bytes::Bytes;
use nix::errno::Errno;

use crate::error::Result;
use crate::object::{Content, Name};
use crate::work::layer::Work;
use crate::work::tree::node::{NodeBody, NodeId, Stat};
use crate::work::tree::readdir::entry_after;

pub(crate) fn lookup(work: &Work, dir: NodeId, name: &Name) -> Result<Option<(NodeId, Stat)>> {
    let mut state = work.state.lock();
    let Some(id) = state.tree.child(work.store(), dir, name)? else { return Ok(None) };
    Ok(Some(state.hold(id)?))
}

/// Offers the entries after `offset`, each with its own offset, until `take` refuses one. Those
/// that it takes are held. It is called with the layer locked.
pub(crate) fn list(
    work: &Work,
    dir: NodeId,
    mut offset: u64,
    take: &mut dyn FnMut(u64, &Name, NodeId, &Stat) -> bool,
) -> Result<()> {
    let tree = &mut work.state.lock().tree;
    // This refuses a file, and a directory that has been removed.
    tree.dir(dir)?;
    while let Some(entry) = entry_after(tree, work.store(), dir, offset)? {
        let stat = tree.stat(entry.id)?;
        if !take(entry.offset, &entry.name, entry.id, &stat) {
            break;
        }
        tree.slot_mut(entry.id)?.references += 1;
        offset = entry.offset;
    }
    Ok(())
}

/// The directory above a directory, which is not held. The root has none.
pub(crate) fn parent(work: &Work, dir: NodeId) -> Option<NodeId> {
    work.state.lock().tree.parent(dir)
}

pub(crate) fn read_link(work: &Work, id: NodeId) -> Result<Bytes> {
    match &work.state.lock().tree.node(id)?.body {
        NodeBody::Other(Content::Symlink(target)) => Ok(target.clone()),
        _ => Err(Errno::EINVAL.into()),
    }
}
