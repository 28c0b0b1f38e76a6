//! The files of `work/` that are open for writing.
//!
//! A snapshot must flush those that may be mapped, and a rebase waits a moment for all of them.

use rustc_hash::FxHashMap;

use crate::work::NodeId;

/// What the kernel calls an open file. Its lowest two bits say how that was opened.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Handle(pub u64);

impl Handle {
    /// All files that are open only for reading have this one.
    pub const READING: Self = Self(0);
    /// For both reading and writing, as a shared mapping requires.
    const MAPPABLE: u64 = 1;
    const WRITING: u64 = 2;

    /// It is made of the request's number, so a request that comes again gets the same.
    pub fn new(request: u64, flags: i32) -> Self {
        match flags & libc::O_ACCMODE {
            libc::O_RDWR => Self(request << 2 | Self::MAPPABLE),
            libc::O_WRONLY => Self(request << 2 | Self::WRITING),
            _ => Self::READING,
        }
    }

    pub fn is_mappable(self) -> bool {
        self.0 & Self::MAPPABLE != 0
    }
}

#[derive(Default)]
pub(super) struct OpenFiles {
    pub by_handle: FxHashMap<Handle, NodeId>,
    /// For each file that may have a shared mapping, how many of its handles allow one.
    pub mappable: FxHashMap<NodeId, u32>,
}

impl OpenFiles {
    /// With no file, the handle is closed.
    pub fn set(&mut self, handle: Handle, file: Option<NodeId>) {
        if let Some(old) = self.by_handle.remove(&handle)
            && handle.is_mappable()
            && let Some(count) = self.mappable.remove(&old).filter(|count| *count > 1)
        {
            self.mappable.insert(old, count - 1);
        }
        if let Some(file) = file {
            self.by_handle.insert(handle, file);
            if handle.is_mappable() {
                *self.mappable.entry(file).or_default() += 1;
            }
        }
    }
}
