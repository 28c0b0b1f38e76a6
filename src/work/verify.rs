//! Checking the files of a layer's pending edits.

use std::sync::Arc;

use super::layer::Work;
use super::tree::extents::FileBody;
use super::tree::node::{Node, NodeId};
use crate::error::{Error, ErrorKind, Result};
use crate::history::RefName;
use crate::object::TreePath;
use crate::progress::{Progress, Unit};

/// A file whose pending data cannot all be read.
#[derive(Clone)]
pub(crate) struct DamagedEdit {
    pub(super) id: NodeId,
    pub branch: RefName,
    pub path: TreePath,
    pub reason: String,
}

/// Reads all the data in the log that a file still shows. Writers carry on meanwhile.
pub(crate) fn damaged_files(work: &Work, progress: &dyn Progress) -> Result<Vec<DamagedEdit>> {
    let state = work.state.lock();
    let tree = &state.tree;
    let files = tree.pending.iter().filter_map(|id| Some((*id, tree.file(*id).ok()?.written())));
    let files: Vec<(NodeId, u64)> = files.filter(|(_, written)| *written > 0).collect();
    drop(state);
    progress.stage(
        "Checking pending edits",
        Unit::Bytes,
        Some(files.iter().map(|(_, bytes)| bytes).sum()),
    );

    let mut damaged = Vec::new();
    for (id, _) in files {
        let Some(error) = check_file(work, id, progress)? else { continue };
        let paths: Vec<TreePath> = work.state.lock().tree.paths(id).collect();
        for path in paths {
            damaged.push(DamagedEdit {
                id,
                branch: work.branch(),
                path,
                reason: error.to_string(),
            });
        }
    }
    damaged.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(damaged)
}

/// What is wrong with files whose content is still at hand: either file of a large checkpoint, or
/// a segment that has been deleted while it is open.
pub(crate) fn damaged_copies(work: &Work) -> Vec<String> {
    let state = work.state.lock();
    let flaws = state.spill.map(|spill| spill.flaws(work.store().dir(), state.log.id));
    let nameless = state.log.segments.values().filter_map(|segment| segment.check_name().err());
    flaws.into_iter().flatten().chain(nameless).map(|error| error.to_string()).collect()
}

fn check_file(work: &Work, id: NodeId, progress: &dyn Progress) -> Result<Option<Error>> {
    let current = || work.state.lock().tree.slots.get(&id).map(|slot| slot.node.clone());
    let mut node: Option<Arc<Node>> = current();
    while let Some(file) = node.as_deref().and_then(Node::as_file) {
        let Some((offset, error)) = first_damage(file, progress)? else { break };
        // Log cleaning may have moved the data, and cut off the place where it was.
        let newer = current();
        if newer
            .as_deref()
            .and_then(Node::as_file)
            .is_some_and(|now| place_at(now, offset) == place_at(file, offset))
        {
            return Ok(Some(error));
        }
        node = newer;
    }
    Ok(None)
}

/// The offset in the file at which it is, and the reason.
fn first_damage(file: &FileBody, progress: &dyn Progress) -> Result<Option<(u64, Error)>> {
    for (offset, extent) in file.overlay_from(0) {
        let Some(block) = extent.block() else { continue };
        progress.advance(extent.len)?;
        match block.read() {
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::Damage || error.is_unreadable() => {
                return Ok(Some((offset, error)));
            }
            Err(error) => return Err(error),
        }
    }
    Ok(None)
}

/// The segment of the block that a byte comes from, and the block's offset in it.
fn place_at(file: &FileBody, offset: u64) -> Option<(u64, u64)> {
    let extent = file.extents(offset..offset + 1).next()?;
    extent.block().map(|block| (block.segment.number, block.offset))
}
