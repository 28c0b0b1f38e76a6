//! Requests on one file that take more than one call below: opening, owners, space and xattrs.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use fuser::FopenFlags;
use nix::errno::Errno;

use super::connection::Connection;
use crate::error::{Error, Result};
use crate::mount_table::{REPOSITORY_XATTR, RepositoryPlace};
use crate::object::Owner;
use crate::view::{Found, Handle, Ino, View};
use crate::work::{AttrChange, NodeId, Stat, ops};

/// Returns the flags that say whether the kernel may keep the file's pages.
pub(super) fn open(connection: &Connection, ino: Ino, handle: Handle) -> Result<FopenFlags> {
    let mut caching = FopenFlags::empty();
    caching.set(FopenFlags::FOPEN_KEEP_CACHE, !may_have_data_in_holes(connection, ino));
    if handle != Handle::READING {
        let node = connection.view.writable(ino)?;
        open_in_work(connection, node, handle)?;
        if handle.is_mappable()
            && may_hide_stores(connection, ino, &connection.view.work().stat(node)?)
        {
            connection.notifier.forget_attributes(ino);
        }
    }
    Ok(caching)
}

/// Counts a handle of a file in `work/`, unless the file has been replaced.
pub(super) fn open_in_work(connection: &Connection, node: NodeId, handle: Handle) -> Result<()> {
    // The writer is counted before the check. So a rebase either sees it and waits, or has already
    // replaced the file, which the check then notices.
    let view = &connection.view;
    view.holds().set_open(handle, Some(node));
    view.work().require_current(node).inspect_err(|_| view.holds().set_open(handle, None))
}

/// `SEEK_DATA` knows nothing of stores through a mapping until the kernel writes them back, and
/// `cp` would skip them. The kernel does write them when it drops a file's cache on opening.
fn may_have_data_in_holes(connection: &Connection, ino: Ino) -> bool {
    let view = &connection.view;
    let Some(node) = view.work_node(ino).filter(|node| view.holds().is_mappable(*node)) else {
        return false;
    };
    view.stat(Ino::of_work(node)).is_ok_and(|found| found.stat.allocated < found.stat.size)
}

/// `tar` takes a file with no blocks for one hole, and does not even open it.
pub(super) fn may_hide_stores(connection: &Connection, ino: Ino, stat: &Stat) -> bool {
    let is_mappable = |node| connection.view.holds().is_mappable(node);
    stat.allocated == 0 && stat.size > 0 && connection.view.work_node(ino).is_some_and(is_mappable)
}

/// `is_for_user` is not set if the kernel asks for its own sake, in a read or a write.
pub(super) fn stat(connection: &Connection, ino: Ino, is_for_user: bool) -> Result<Found> {
    connection.await_changes_of(ino);
    if connection.view.is_fast() {
        stop_writer(connection, ino, is_for_user)?;
    }
    let found = connection.view.stat(ino)?;
    if is_for_user && may_hide_stores(connection, ino, &found.stat) {
        connection.collect_stores(ino);
        return connection.view.stat(ino);
    }
    Ok(found)
}

/// Writes out pages of the kernel's cache.
pub(super) fn write_back(
    connection: &Connection,
    ino: Ino,
    offset: u64,
    data: &[u8],
) -> Result<()> {
    let view = &connection.view;
    ops::write_back(view.work(), view.writable(ino)?, offset, data).inspect_err(|_| {
        if view.is_fast() {
            connection.notifier.forget_attributes(ino);
        }
    })
}

/// A `write` goes into the cache even if it can never be written out, and the program would not
/// stop. But first the kernel asks for the file's mode, if it has been told to forget that.
fn stop_writer(connection: &Connection, ino: Ino, is_for_user: bool) -> Result<()> {
    if connection.view.is_ending() && !is_for_user {
        return Err(Errno::ENOTCONN.into());
    }
    let work = connection.view.work();
    match connection.view.work_node(ino).filter(|node| work.has_held_stores(*node)) {
        // The kernel then does not keep the answer that is under way.
        Some(_) if is_for_user => _ = connection.notifier.forget_attributes(ino),
        Some(node) => ops::require_nothing_held(work, node)?,
        None => {}
    }
    Ok(())
}

/// Makes every change so far durable. It fails once for a file that has lost stores.
pub(super) fn sync(connection: &Connection, ino: Ino) -> Result<()> {
    let view = &connection.view;
    if view.work_node(ino).is_some_and(|node| connection.lost_stores.lock().remove(&node)) {
        return Err(Errno::EIO.into());
    }
    view.work().sync()
}

/// Makes `change`, and sets whichever of the user and the group is given.
pub(super) fn set_attrs(
    connection: &Connection,
    ino: Ino,
    uid: Option<u32>,
    gid: Option<u32>,
    mut change: AttrChange,
) -> Result<Found> {
    let node = connection.view.writable(ino)?;
    let work = connection.view.work();
    if uid.is_some() || gid.is_some() {
        let old = work.stat(node)?.owner.unwrap_or(connection.ownership.mounter);
        change.owner = Some(Owner { uid: uid.unwrap_or(old.uid), gid: gid.unwrap_or(old.gid) });
    }
    let outcome = ops::set_attrs(work, node, &change);
    // Even if that has failed, the kernel does not send those times again.
    let stat = outcome.clone().or_else(|_| work.stat(node))?;
    let found = Found { ino, ..connection.view.describe_work(node, stat) };
    connection.note_stamp(&found);
    outcome.map(|_| found)
}

/// `fallocate` with the given `mode`.
pub(super) fn allocate(view: &View, ino: Ino, range: Range<u64>, mode: i32) -> Result<()> {
    let node = view.writable(ino)?;
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => {
            // Nothing can be set aside in a log, so this only checks that there is room now.
            view.repo().store.room().require(range.end - range.start)?;
            ops::extend(view.work(), node, if keep_size { 0 } else { range.end })
        }
        libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => {
            ops::zero(view.work(), node, range, keep_size)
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
