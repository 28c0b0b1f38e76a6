//! Making the events that programs wait for when they watch a file.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;

use crate::mount_table::MountDevice;
use crate::object::Time;
use crate::view::Ino;

/// Sets the mtime of `path`, unless that has come to lead to another than the `expected` file. This gives
/// `IN_MODIFY` and `IN_ATTRIB`, and for a regular file `IN_CLOSE_WRITE`.
pub(super) fn rouse_watchers(
    path: &Path,
    expected: (MountDevice, Ino),
    mtime: Time,
) -> io::Result<()> {
    let found = fs::symlink_metadata(path)?;
    if (MountDevice(found.dev()), Ino(found.ino())) != expected {
        return Ok(());
    }
    let mtime = TimeSpec::new(mtime.secs, mtime.nanos.into());
    // With the atime it counts as a change of attributes, and without it as a write.
    for atime in [TimeSpec::new(found.atime(), found.atime_nsec()), TimeSpec::UTIME_OMIT] {
        utimensat(AT_FDCWD, path, &atime, &mtime, UtimensatFlags::NoFollowSymlink)?;
    }
    if found.is_file() {
        File::options().write(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
    }
    Ok(())
}
