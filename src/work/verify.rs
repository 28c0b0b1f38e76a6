//! Checking the data of a layer's pending edits.

use std::sync::Arc;

use super::layer::Work;
use super::tree::extents::FileBody;
use super::tree::node::Node;
use crate::error::{Error, Result};
use crate::history::RefName;
use crate::object::TreePath;
use crate::progress::{Progress, Unit};

/// Reads all the data in the log that a file still shows. Returns the branch and the path of each
/// file that cannot be read, with the reason. Writers carry on meanwhile.
pub(crate) fn damaged_files(
    work: &Work,
    progress: &dyn Progress,
) -> Result<Vec<(RefName, TreePath, String)>> {
    let nodes = pending_nodes(work);
    let mut files: Vec<(&TreePath, &FileBody)> =
        nodes.iter().filter_map(|(path, node)| Some((path, node.as_file()?))).collect();
    files.sort_by_key(|(path, _)| *path);
    let total_bytes = files.iter().map(|(_, file)| file.written()).sum();
    progress.stage("Checking pending edits", Unit::Bytes, Some(total_bytes));

    let mut damaged = Vec::new();
    for (path, file) in files {
        if let Some(error) = first_read_error(file, progress)? {
            damaged.push((work.branch(), path.clone(), error.to_string()));
        }
    }
    Ok(damaged)
}

/// The pending nodes that have a path. They keep their segments open, so they stay readable
/// whatever becomes of the log.
fn pending_nodes(work: &Work) -> Vec<(TreePath, Arc<Node>)> {
    let tree = &work.state.lock().tree;
    let mut nodes = Vec::new();
    for id in &tree.pending {
        if let Some(path) = tree.path(*id)
            && let Some(slot) = tree.slots.get(id)
        {
            nodes.push((path, slot.node.clone()));
        }
    }
    nodes
}

fn first_read_error(file: &FileBody, progress: &dyn Progress) -> Result<Option<Error>> {
    for extent in file.extents(0..file.size) {
        let Some(block) = extent.block() else { continue };
        progress.advance(extent.len)?;
        if let Err(error) = block.read() {
            return Ok(Some(error));
        }
    }
    Ok(None)
}
