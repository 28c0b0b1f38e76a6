//! Checking the data of a layer's pending edits.

use super::layer::Work;
use crate::error::Result;
use crate::history::RefName;
use crate::object::TreePath;
use crate::progress::{Progress, Unit};

/// Reads all the data in the log that a file still shows.
pub(crate) fn damaged_files(
    work: &Work,
    progress: &dyn Progress,
) -> Result<Vec<(RefName, TreePath, String)>> {
    let nodes: Vec<_> = {
        let tree = &work.state.lock().tree;
        let named = |id: &_| Some((tree.path(*id)?, tree.slot(*id).ok()?.node.clone()));
        tree.pending.iter().filter_map(named).collect()
    };
    let mut files: Vec<_> =
        nodes.iter().filter_map(|(path, node)| Some((path, node.as_file()?))).collect();
    files.sort_by_key(|(path, _)| *path);
    let total = files.iter().map(|(_, file)| file.written()).sum();
    progress.stage("Checking pending edits", Unit::Bytes, Some(total));
    let mut damaged = Vec::new();
    for (path, file) in files {
        for extent in file.extents(0..file.size) {
            let Some(block) = extent.block() else { continue };
            progress.advance(extent.len)?;
            if let Err(error) = block.read() {
                damaged.push((work.branch(), path.clone(), error.to_string()));
                break;
            }
        }
    }
    Ok(damaged)
}
