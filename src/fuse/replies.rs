//! revfs's values in the kernel's terms.

use std::time::Duration;

use fuser::{Errno, FileAttr, FileType, INodeNo, ReplyStatfs, ReplyXattr};
use nix::sys::statvfs::Statvfs;

use super::ownership::Ownership;
use crate::error::{Error, ErrorKind};
use crate::object::{Device, Kind, Name, Owner};
use crate::store::MARGIN_BYTES;
use crate::view::Found;

/// Tools read and write in blocks of this size, and each block is a round trip.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

/// How long the kernel may trust an answer.
pub(super) fn lifetime(keep: bool) -> Duration {
    Duration::from_secs(if keep { 365 * 24 * 3600 } else { 0 })
}

pub(super) fn attributes(found: &Found, ownership: Ownership) -> FileAttr {
    let stat = &found.stat;
    let Owner { uid, gid } = ownership.shown(stat.owner);
    FileAttr {
        ino: INodeNo(found.ino.0),
        size: stat.size,
        blocks: stat.allocated.div_ceil(512),
        atime: stat.atime.into(),
        mtime: stat.mtime.into(),
        ctime: stat.ctime.into(),
        crtime: stat.mtime.into(),
        kind: file_type(stat.kind),
        perm: stat.mode,
        nlink: stat.nlink,
        uid,
        gid,
        rdev: stat.device.map_or(0, |device| libc::makedev(device.major, device.minor) as u32),
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

pub(super) fn device(rdev: u32) -> Device {
    Device { major: libc::major(rdev.into()), minor: libc::minor(rdev.into()) }
}

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Dir => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

/// An errno cannot carry a cause, so failures that are not refusals go to the log.
pub(super) fn errno(error: &Error) -> Errno {
    match error.kind() {
        ErrorKind::Os(code) => Errno::from_i32(code),
        ErrorKind::NotFound => Errno::ENOENT,
        ErrorKind::Failed
        | ErrorKind::InUse
        | ErrorKind::Usage
        | ErrorKind::Damage
        | ErrorKind::PendingEdits
        | ErrorKind::Conflicts
        | ErrorKind::Abandoned => {
            tracing::error!("{error}");
            Errno::EIO
        }
    }
}

/// Answers a request for `size` bytes, where 0 asks how many there are.
pub(super) fn send_xattr(reply: ReplyXattr, size: u32, value: &[u8]) {
    match size {
        0 => reply.size(value.len() as u32),
        _ if value.len() > size as usize => reply.error(Errno::ERANGE),
        _ => reply.data(value),
    }
}

/// The disk under the repository, less the reserve that writes may not use.
pub(super) fn send_disk(reply: ReplyStatfs, disk: Statvfs) {
    let block = disk.fragment_size().max(1);
    let total = disk.blocks();
    let free = disk.blocks_free();
    let available = disk.blocks_available().saturating_sub(MARGIN_BYTES / block);
    // Files need no inodes there, only room.
    let files = total;
    let free_files = available;
    let block = block as u32;
    reply.statfs(total, free, available, files, free_files, block, Name::MAX as u32, block);
}

/// Any reply, as far as it can carry an error.
pub(super) trait Refuse {
    fn refuse(self, errno: Errno);
}

macro_rules! refuse_with {
    ($($reply:ident)*) => {$(
        impl Refuse for fuser::$reply {
            fn refuse(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}

refuse_with!(ReplyAttr ReplyCreate ReplyData ReplyEmpty ReplyEntry ReplyLseek ReplyOpen);
refuse_with!(ReplyStatfs ReplyWrite ReplyXattr);
