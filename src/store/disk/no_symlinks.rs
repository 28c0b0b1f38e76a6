//! Keeping root from following a symlink that another user has put in a repository.
//!
//! RocksDB opens its files by path, so no flag on revfs's own calls could cover them all.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use nix::unistd::geteuid;

use super::ownership::MAX_DEPTH;
use crate::error::{Error, Result};
use crate::paths::descriptor_path;

/// The mode bits that let the group and others write.
const WRITABLE_BY_OTHERS: u32 = 0o022;

// From `linux/mount.h`.
const OPEN_TREE_CLONE: libc::c_int = 1;
const MOUNT_ATTR_NOSYMFOLLOW: u64 = 0x0020_0000;

/// A handle of the directory through which to reach its files. If this is root and others can
/// write there, no path that starts from it follows a symlink.
pub(super) fn safe_handle(dir: &File) -> Result<File> {
    let metadata = dir.metadata()?;
    let is_roots_alone = metadata.uid() == 0 && metadata.mode() & WRITABLE_BY_OTHERS == 0;
    if geteuid().is_root() && !is_roots_alone {
        match mount_privately(dir) {
            Ok(handle) => return Ok(handle),
            // Before Linux 5.14, or in a container that may not mount.
            Err(_) => refuse_symlinks(&descriptor_path(dir), Path::new(""), MAX_DEPTH)?,
        }
    }
    Ok(dir.try_clone()?)
}

/// A bind mount of `dir` with `nosymfollow`. It is in no mount table, and ends with its handle.
fn mount_privately(dir: &File) -> Result<File> {
    let whole_tree = libc::AT_EMPTY_PATH | libc::AT_RECURSIVE;
    let flags = OPEN_TREE_CLONE | libc::O_CLOEXEC | whole_tree;
    // SAFETY: the path is an empty C string, and the descriptor is open.
    let fd = unsafe { libc::syscall(libc::SYS_open_tree, dir.as_raw_fd(), c"".as_ptr(), flags) };
    let fd = Errno::result(fd)? as RawFd;
    // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
    let handle = unsafe { File::from_raw_fd(fd) };

    // A `struct mount_attr`: what to set, what to clear, the propagation and a user namespace.
    let attributes: [u64; 4] = [MOUNT_ATTR_NOSYMFOLLOW, 0, libc::MS_PRIVATE, 0];
    let size = size_of_val(&attributes);
    // SAFETY: the path is an empty C string, and the attributes are as long as is said.
    Errno::result(unsafe {
        let attributes = attributes.as_ptr();
        libc::syscall(libc::SYS_mount_setattr, fd, c"".as_ptr(), whole_tree, attributes, size)
    })?;
    Ok(handle)
}

fn refuse_symlinks(top: &Path, below: &Path, depth: usize) -> Result<()> {
    for entry in fs::read_dir(top.join(below))? {
        let entry = entry?;
        let name = below.join(entry.file_name());
        let kind = entry.file_type()?;
        if kind.is_symlink() {
            let message = format!("{} is a symlink, which root does not follow", name.display());
            return Err(Error::failed(message).with_hint("run the command as its owner"));
        }
        if kind.is_dir() && depth > 0 {
            refuse_symlinks(top, &name, depth - 1)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_private_mount_any_symlink_is_refused() {
        let scratch = tempfile::tempdir().unwrap();
        fs::create_dir(scratch.path().join("db")).unwrap();
        let check = || refuse_symlinks(scratch.path(), Path::new(""), MAX_DEPTH);
        check().unwrap();
        std::os::unix::fs::symlink("elsewhere", scratch.path().join("db/journal")).unwrap();
        let refusal = check().unwrap_err().to_string();
        assert_eq!(refusal, "db/journal is a symlink, which root does not follow");
    }
}
