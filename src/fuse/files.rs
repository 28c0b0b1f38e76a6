//! Requests on one file that take more than one call below: opening, owners, space and xattrs.

use std::ops::Range;

use fuser::{FileHandle, FopenFlags, Request};
use nix::errno::Errno;
use rustc_hash::FxHashMap;

use super::Connection;
use crate::error::Result;
use crate::lock::Mutex;
use crate::object::Owner;
use crate::store::Store;
use crate::view::{Ino, View};
use crate::work::{AttrChange, NodeId, Stat, ops};

/// A handle says how its file was opened.
const READING: FileHandle = FileHandle(0);
/// For both reading and writing, as a shared mapping requires.
const MAPPABLE: FileHandle = FileHandle(1);
const WRITING: FileHandle = FileHandle(2);

/// How many handles of one kind each file has.
#[derive(Default)]
pub(super) struct OpenFiles(Mutex<FxHashMap<NodeId, u32>>);

impl OpenFiles {
    pub fn nodes(&self) -> Vec<NodeId> {
        self.0.lock().keys().copied().collect()
    }

    fn contains(&self, node: NodeId) -> bool {
        self.0.lock().contains_key(&node)
    }

    fn add(&self, node: NodeId) {
        *self.0.lock().entry(node).or_default() += 1;
    }

    fn remove(&self, node: NodeId) {
        let mut counts = self.0.lock();
        match counts.get_mut(&node) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = counts.remove(&node),
        }
    }
}

/// Stands in for the caller's capabilities, where the kernel does not pass on its own verdict.
pub(super) fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

impl Connection {
    pub(super) fn open_file(&self, ino: Ino, flags: i32) -> Result<(FileHandle, FopenFlags)> {
        let mut caching = FopenFlags::empty();
        caching.set(FopenFlags::FOPEN_KEEP_CACHE, !self.may_have_data_in_holes(ino));
        if flags & libc::O_ACCMODE == libc::O_RDONLY {
            return self.view.open(ino).map(|()| (READING, caching));
        }
        let (node, work) = (self.view.writable(ino)?, self.view.work());
        let handle = self.handle_for(node, flags);
        let opened = work.require_current(node);
        opened.map(|()| (handle, caching)).inspect_err(|_| _ = self.close_file(ino, handle))
    }

    /// `SEEK_DATA` knows nothing of stores through a mapping until the kernel writes them back, and
    /// `cp` would skip them. The kernel does write them when it drops a file's cache on opening.
    fn may_have_data_in_holes(&self, ino: Ino) -> bool {
        let Ok(node) = self.view.writable(ino) else { return false };
        let is_mappable = self.mappable.contains(node);
        is_mappable && self.view.work().stat(node).is_ok_and(|stat| stat.allocated < stat.size)
    }

    pub(super) fn handle_for(&self, node: NodeId, flags: i32) -> FileHandle {
        let handle = match flags & libc::O_ACCMODE {
            libc::O_RDWR => MAPPABLE,
            libc::O_WRONLY => WRITING,
            _ => READING,
        };
        self.open_files(handle).inspect(|files| files.add(node));
        handle
    }

    pub(super) fn close_file(&self, ino: Ino, handle: FileHandle) -> Result<()> {
        if let Some(files) = self.open_files(handle) {
            files.remove(self.view.writable(ino)?);
        }
        Ok(())
    }

    /// Where handles of this kind are counted, if they are.
    fn open_files(&self, handle: FileHandle) -> Option<&OpenFiles> {
        match handle {
            MAPPABLE => Some(&self.mappable),
            WRITING => Some(&self.write_only),
            _ => None,
        }
    }

    /// Makes `change`, and sets whichever of the user and the group is given.
    pub(super) fn set_attrs(
        &self,
        ino: Ino,
        (uid, gid): (Option<u32>, Option<u32>),
        mut change: AttrChange,
    ) -> Result<Stat> {
        let (node, work) = (self.view.writable(ino)?, self.view.work());
        if uid.or(gid).is_some() {
            let old = work.stat(node)?.owner.unwrap_or(self.ownership.mounter);
            change.owner = Some(Owner { uid: uid.unwrap_or(old.uid), gid: gid.unwrap_or(old.gid) });
        }
        ops::set_attrs(work, node, &change)
    }
}

/// `fallocate` with the given `mode`.
pub(super) fn allocate(
    view: &View,
    ino: Ino,
    range: Range<u64>,
    mode: i32,
    drop_setid: bool,
) -> Result<()> {
    let (node, keep_size) = (view.writable(ino)?, mode & libc::FALLOC_FL_KEEP_SIZE != 0);
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => {
            let needed = (range.end - range.start).saturating_add(Store::RESERVE);
            view.repo().store.dir().require_room(needed)?;
            ops::extend(view.work(), node, if keep_size { 0 } else { range.end }, drop_setid)
        }
        libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => {
            ops::zero(view.work(), node, range, keep_size, drop_setid)
        }
        _ => Err(Errno::EOPNOTSUPP.into()),
    }
}

/// The names of a file's xattrs, each ending in NUL.
pub(super) fn xattr_names(view: &View, ino: Ino, with_trusted: bool) -> Result<Vec<u8>> {
    let xattrs = view.xattrs(ino)?;
    let names = xattrs.iter().map(|(name, _)| name);
    let visible = names.filter(|name| with_trusted || !name.starts_with(b"trusted."));
    Ok(visible.flat_map(|name| name.iter().copied().chain([0])).collect())
}
