//! Opening directories at any depth, with few descriptors and through no symlink.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{Mode, OFlags, openat};

use crate::error::Result;
use crate::object::TreePath;

/// How many directories stay open. Climbing above them starts again from the root.
const KEPT_OPEN: usize = 8;

/// Reaches the directories below one root. One that is near the last one costs little.
pub(super) struct DirOpener<'a> {
    root: BorrowedFd<'a>,
    /// The directory that was asked for last, or as much of its path as could be opened.
    path: TreePath,
    /// The last few directories of `path`, which is the root if there are none.
    open: VecDeque<OwnedFd>,
}

impl<'a> DirOpener<'a> {
    pub fn new(root: BorrowedFd<'a>) -> Self {
        Self { root, path: TreePath::root(), open: VecDeque::new() }
    }

    /// An `O_PATH` descriptor, or the root's own. It is good for the `*at` calls.
    pub fn dir(&mut self, path: &TreePath) -> Result<BorrowedFd<'_>> {
        while !path.starts_with(&self.path) {
            self.path.pop();
            self.open.pop_back();
            if self.open.is_empty() {
                self.path = TreePath::root();
            }
        }
        let below = path.strip_prefix(&self.path).unwrap_or_default();
        for name in below.names() {
            // `NOFOLLOW` covers only the last name of a path, so each call is given just one. With
            // `DIRECTORY`, a symlink that has taken a directory's place is then an error.
            let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            let child = openat(self.current(), name.as_os_str(), flags, Mode::empty())?;
            if self.open.len() == KEPT_OPEN {
                self.open.pop_front();
            }
            self.open.push_back(child);
            self.path.push(&name);
        }
        Ok(self.current())
    }

    fn current(&self) -> BorrowedFd<'_> {
        self.open.back().map_or(self.root, AsFd::as_fd)
    }
}
