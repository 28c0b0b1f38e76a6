//! Requests on one file that take more than one call below: opening, owners, space and xattrs.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileHandle, FopenFlags, Request};
use nix::errno::Errno;

use super::connection::Connection;
use super::open_files::READING;
use crate::error::{Error, Result};
use crate::mount_table::{REPOSITORY_XATTR, RepositoryPlace};
use crate::object::Owner;
use crate::view::{Ino, View};
use crate::work::{AttrChange, NodeId, Stat, ops};

/// Stands in for the caller's capabilities, where the kernel does not pass on its own verdict.
pub(super) fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

/// Returns the file's handle, and whether the kernel may keep its pages.
pub(super) fn open(
    connection: &Connection,
    ino: Ino,
    flags: i32,
) -> Result<(FileHandle, FopenFlags)> {
    let view = &connection.view;
    let mut caching = FopenFlags::empty();
    caching.set(FopenFlags::FOPEN_KEEP_CACHE, !may_have_data_in_holes(connection, ino));
    if flags & libc::O_ACCMODE == libc::O_RDONLY {
        view.open(ino)?;
        return Ok((READING, caching));
    }
    Ok((open_in_work(connection, view.writable(ino)?, flags)?, caching))
}

/// Counts a handle of a file in `work/`, unless the file has been replaced.
pub(super) fn open_in_work(
    connection: &Connection,
    node: NodeId,
    flags: i32,
) -> Result<FileHandle> {
    // The writer is counted before the check. So a rebase either sees it and waits, or has
    // already replaced the file, which the check then notices.
    let handle = connection.open_files.open(node, flags);
    if let Err(error) = connection.view.work().require_current(node) {
        connection.open_files.close(node, handle);
        return Err(error);
    }
    Ok(handle)
}

/// `SEEK_DATA` knows nothing of stores through a mapping until the kernel writes them back, and
/// `cp` would skip them. The kernel does write them when it drops a file's cache on opening.
fn may_have_data_in_holes(connection: &Connection, ino: Ino) -> bool {
    let Ok(node) = connection.view.writable(ino) else { return false };
    connection.open_files.is_mappable(node)
        && connection.view.work().stat(node).is_ok_and(|stat| stat.allocated < stat.size)
}

pub(super) fn close(connection: &Connection, ino: Ino, handle: FileHandle) -> Result<()> {
    if handle != READING {
        connection.open_files.close(connection.view.writable(ino)?, handle);
    }
    Ok(())
}

/// Makes `change`, and sets whichever of the user and the group is given.
pub(super) fn set_attrs(
    connection: &Connection,
    ino: Ino,
    uid: Option<u32>,
    gid: Option<u32>,
    mut change: AttrChange,
) -> Result<Stat> {
    let node = connection.view.writable(ino)?;
    let work = connection.view.work();
    if uid.is_some() || gid.is_some() {
        let old = work.stat(node)?.owner.unwrap_or(connection.ownership.mounter);
        change.owner = Some(Owner { uid: uid.unwrap_or(old.uid), gid: gid.unwrap_or(old.gid) });
    }
    ops::set_attrs(work, node, &change)
}

/// `fallocate` with the given `mode`.
pub(super) fn allocate(
    view: &View,
    ino: Ino,
    range: Range<u64>,
    mode: i32,
    drop_setid: bool,
) -> Result<()> {
    let node = view.writable(ino)?;
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => {
            // Nothing can be set aside in a log, so this only checks that there is room now.
            view.repo().store.room().require(range.end - range.start)?;
            ops::extend(view.work(), node, if keep_size { 0 } else { range.end }, drop_setid)
        }
        libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => {
            ops::zero(view.work(), node, range, keep_size, drop_setid)
        }
        _ => Err(Errno::EOPNOTSUPP.into()),
    }
}

/// The value of one of a file's xattrs.
pub(super) fn xattr(view: &View, ino: Ino, name: &OsStr) -> Result<Vec<u8>> {
    if name != REPOSITORY_XATTR {
        return Ok(view.xattrs(ino)?.get(name.as_bytes()).ok_or(Errno::ENODATA)?.to_vec());
    }
    let dir = view.repo().store.dir();
    if dir.is_deleted() {
        return Err(Errno::ENOENT.into());
    }
    serde_json::to_vec(&RepositoryPlace::of(dir.handle(), dir.path())?).map_err(Error::failed)
}

/// The names of a file's xattrs, each ending in NUL.
pub(super) fn xattr_names(view: &View, ino: Ino, with_trusted: bool) -> Result<Vec<u8>> {
    let xattrs = view.xattrs(ino)?;
    let names = xattrs.iter().map(|(name, _)| name);
    let visible = names.filter(|name| with_trusted || !name.starts_with(b"trusted."));
    Ok(visible.flat_map(|name| name.iter().copied().chain([0])).collect())
}
