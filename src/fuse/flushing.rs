//! Having the kernel write out what it holds of `work/`: stores through mappings, and cached writes.
//!
//! The mount is used from a thread with no descriptors; `apart` says why. Invalidating a file also
//! flushes it, but drops its pages. That is left for what cannot be opened.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::Instant;

use rustix::fs::{AtFlags, CWD, Mode, OFlags, StatxFlags, makedev, openat, statx, syncfs};

use super::connection::Connection;
use super::notifier::Notice;
use super::write_cache::WriteCache;
use crate::apart::without_descriptors;
use crate::error::Result;
use crate::mount_table::{MountDevice, Whereabouts};
use crate::view::Ino;
use crate::work::{NodeId, takeover};

/// Returns once every write and store that had been made when it began is in the layer.
pub(super) fn flush(connection: &Connection) -> Result<()> {
    if connection.is_closed() {
        return Ok(());
    }
    match &connection.write_cache {
        Some(cache) => flush_cache(connection, cache),
        None => {
            let mappable = connection.view.holds().mappable();
            flush_files(connection, &connection.place.point, mappable)
        }
    }
}

fn flush_cache(connection: &Connection, cache: &WriteCache) -> Result<()> {
    let start = Instant::now();
    let device = connection.place.device;
    let point = Whereabouts::of(device, &connection.place.point)?.point;
    let sync = || open_top(&point, device).is_some_and(|top| syncfs(top).is_ok());
    if without_descriptors(sync) == Some(true) {
        flush_files(connection, &point, cache.suspects())?;
        cache.note_flushed(start);
        return Ok(());
    }
    // It has been detached or covered, or lies in another namespace. So any file may have writes.
    let held = connection.view.holds().work_nodes();
    invalidate(connection, held);
    Ok(())
}

fn flush_files(connection: &Connection, point: &Path, nodes: Vec<NodeId>) -> Result<()> {
    let view = &connection.view;
    let device = connection.place.device;
    let mut files = Vec::new();
    let mut unflushed = Vec::new();
    for node in nodes {
        takeover::recall_node(view.work(), node)?;
        match view.work().path(node) {
            Some(path) => files.push((node, view.path_in_mount(&path))),
            // A file that is written and then given its first name must not get that without its bytes.
            None if view.is_fast() => unflushed.push(node),
            None => {}
        }
    }
    if !files.is_empty() {
        without_descriptors(|| {
            let Some(top) = open_top(point, device) else { return };
            // Closing a file makes the kernel write its dirty pages, and wait for them.
            files.retain(|(node, path)| {
                open(top.as_fd(), path).and_then(identity) != Some((device, Ino::of_work(*node)))
            });
        });
    }
    unflushed.extend(files.into_iter().map(|(node, _)| node));
    invalidate(connection, unflushed);
    Ok(())
}

fn invalidate(connection: &Connection, nodes: Vec<NodeId>) {
    if nodes.is_empty() {
        return;
    }
    for node in nodes {
        connection.notifier.post(Notice::Contents(connection.view.ino_of_work(node)));
    }
    connection.settle();
}

fn open_top(point: &Path, device: MountDevice) -> Option<OwnedFd> {
    open(CWD, point).filter(|top| identity(top).is_some_and(|(found, _)| found == device))
}

/// The path may have come to lead anywhere. Callers have another way for any failure.
fn open(dir: BorrowedFd, path: &Path) -> Option<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY;
    openat(dir, path, flags | OFlags::CLOEXEC, Mode::empty()).ok()
}

/// It sends no request.
fn identity(file: impl AsFd) -> Option<(MountDevice, Ino)> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let found = statx(file, "", flags, StatxFlags::INO).ok()?;
    Some((MountDevice(makedev(found.stx_dev_major, found.stx_dev_minor)), Ino(found.stx_ino)))
}
