//! What is at the top of a mount. With `--root` that is one directory, and the rest of the
//! namespace lies under an unlisted `.revfs`.
//!
//! The kernel gives a directory only one name. A read-only directory gets inodes of its own at the
//! top, so it can be under `.revfs` too. Those of `work/` and `revs/` cannot be had twice.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use super::ino::{Ino, InoTarget};
use crate::object::TreePath;
use crate::work::{NodeId, Work};

/// The name of the whole namespace in a mount that has something else at its top.
pub(super) const REST: &str = ".revfs";

/// The default is the whole namespace.
#[derive(Clone, Default)]
pub(super) struct Top {
    /// Its path in the whole namespace, free of symlinks.
    pub path: TreePath,
    /// The id of the directory of `work/` that it is, or 0. It changes if that is replaced.
    work: Arc<AtomicU64>,
    /// Whether it lies in a folder that only the user who mounted may enter.
    pub is_private: bool,
    /// The absolute way to `revs/`, if a relative symlink would have to climb out of the mount.
    pub revs: Option<PathBuf>,
}

impl Top {
    pub fn new(path: TreePath, work: Option<NodeId>) -> Self {
        Self { path, work: Arc::new(work.map_or(0, |node| node.0).into()), ..Self::default() }
    }

    pub fn work(&self) -> Option<NodeId> {
        Some(NodeId(self.work.load(SeqCst))).filter(|node| node.0 != 0)
    }

    /// Says whether it was still `old`.
    pub fn replace_work(&self, old: NodeId, new: NodeId) -> bool {
        self.work.compare_exchange(old.0, new.0, SeqCst, SeqCst).is_ok()
    }

    /// Whether `name` in `dir` is the way to the rest of the namespace.
    pub fn is_rest(&self, dir: Ino, name: &[u8]) -> bool {
        dir == Ino::ROOT && name == REST.as_bytes() && !self.path.is_root()
    }

    /// What `ino` stands for in this mount. The kernel calls the top 1, whatever it is.
    pub fn target(&self, ino: Ino) -> InoTarget {
        match self.work() {
            Some(node) if ino == Ino::ROOT => InoTarget::Work(node),
            _ => ino.target(),
        }
    }

    pub fn ino_of_work(&self, node: NodeId) -> Ino {
        if self.work() == Some(node) { Ino::ROOT } else { Ino::of_work(node) }
    }

    /// Where to look for a path of `work/`, from the mount point.
    pub fn path_in_mount(&self, work: &Work, in_work: &TreePath) -> PathBuf {
        // The top is asked for its path each time, since it may have been renamed.
        let top_in_work = self.work().and_then(|node| work.path(node));
        match top_in_work.and_then(|top| in_work.strip_prefix(&top)) {
            Some(below) => below.as_path().into(),
            None if self.path.is_root() => Path::new("work").join(in_work.as_path()),
            None => Path::new(REST).join("work").join(in_work.as_path()),
        }
    }

    /// The path in the whole namespace of a path from the mount point.
    pub fn whole_path(&self, in_mount: &Path) -> PathBuf {
        match in_mount.strip_prefix(REST) {
            Ok(rest) if !self.path.is_root() => rest.to_owned(),
            _ => self.path.as_path().join(in_mount),
        }
    }
}
