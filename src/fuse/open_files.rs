//! The files of `work/` that are open for writing.
//!
//! A snapshot must flush those that may be mapped, and a rebase waits a moment for all of them.

use fuser::FileHandle;
use rustc_hash::FxHashMap;

use crate::lock::Mutex;
use crate::work::NodeId;

/// A handle only says how its file was opened.
pub(super) const READING: FileHandle = FileHandle(0);
/// For both reading and writing, as a shared mapping requires.
const MAPPABLE: FileHandle = FileHandle(1);
const WRITING: FileHandle = FileHandle(2);

/// How many handles of one kind each file has.
type HandleCounts = Mutex<FxHashMap<NodeId, u32>>;

#[derive(Default)]
pub(super) struct OpenFiles {
    mappable: HandleCounts,
    write_only: HandleCounts,
}

impl OpenFiles {
    /// Counts an `open` with these flags, and returns its handle.
    pub fn open(&self, node: NodeId, flags: i32) -> FileHandle {
        let handle = match flags & libc::O_ACCMODE {
            libc::O_RDWR => MAPPABLE,
            libc::O_WRONLY => WRITING,
            _ => READING,
        };
        if let Some(counts) = self.counts(handle) {
            *counts.lock().entry(node).or_default() += 1;
        }
        handle
    }

    pub fn close(&self, node: NodeId, handle: FileHandle) {
        let Some(counts) = self.counts(handle) else { return };
        let mut counts = counts.lock();
        match counts.get_mut(&node) {
            Some(count) if *count > 1 => *count -= 1,
            _ => {
                counts.remove(&node);
            }
        }
    }

    pub fn is_mappable(&self, node: NodeId) -> bool {
        self.mappable.lock().contains_key(&node)
    }

    /// The files that may have a shared mapping.
    pub fn mappable(&self) -> Vec<NodeId> {
        self.mappable.lock().keys().copied().collect()
    }

    /// The files that are open for writing. One that is open in both ways comes twice.
    pub fn writable(&self) -> Vec<NodeId> {
        let mut nodes = self.mappable();
        nodes.extend(self.write_only.lock().keys());
        nodes
    }

    fn counts(&self, handle: FileHandle) -> Option<&HandleCounts> {
        match handle {
            MAPPABLE => Some(&self.mappable),
            WRITING => Some(&self.write_only),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_counts_until_its_last_writer_closes() {
        let files = OpenFiles::default();
        let node = NodeId(7);
        files.open(node, libc::O_RDONLY);
        assert_eq!(files.writable(), []);
        let first = files.open(node, libc::O_RDWR | libc::O_APPEND);
        let second = files.open(node, libc::O_RDWR);
        let appending = files.open(node, libc::O_WRONLY);
        files.close(node, first);
        assert_eq!(files.mappable(), [node]);
        files.close(node, second);
        assert_eq!(files.mappable(), []);
        assert_eq!(files.writable(), [node]);
        files.close(node, appending);
        assert_eq!(files.writable(), []);
    }
}
