//! Keeping a repository its owner's when root works in it.

use std::fs::{self, File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use nix::fcntl::AtFlags;
use nix::unistd::{fchownat, geteuid};

use super::dir::RepoDir;
use crate::error::Result;
use crate::paths::LOST_AND_FOUND;

/// The repository's own files lie no deeper than this.
pub(super) const MAX_DEPTH: usize = 5;

// The kernel's encoding of an ACL, from `linux/posix_acl.h` and `linux/posix_acl_xattr.h`.
const ACL_VERSION: u32 = 2;
const ACL_USER_OBJ: u16 = 0x01;
const ACL_USER: u16 = 0x02;
const ACL_GROUP_OBJ: u16 = 0x04;
const ACL_MASK: u16 = 0x10;
const ACL_OTHER: u16 = 0x20;
const ALL_RIGHTS: u16 = 0o7;
const NO_RIGHTS: u16 = 0;

/// Another user's repository, while root has it open. Dropping this gives the owner the files that
/// root has made.
pub(in crate::store) struct OwnershipGuard(File);

impl OwnershipGuard {
    /// `None` unless this process is root's and the repository is not.
    ///
    /// If root's command is killed, nothing is given back. So the directories first get a default
    /// ACL, by which the owner can use new files whatever root's umask is.
    pub fn take(dir: &RepoDir) -> Result<Option<Self>> {
        let owner = dir.handle().metadata()?.uid();
        if owner == 0 || !geteuid().is_root() {
            return Ok(None);
        }
        let guard = Self(dir.handle().try_clone()?);
        let acl = acl_granting(owner);
        walk(&guard.0, MAX_DEPTH, &|file, metadata| {
            if metadata.is_dir() {
                set_default_acl(file, &acl);
            }
        });
        Ok(Some(guard))
    }
}

impl Drop for OwnershipGuard {
    fn drop(&mut self) {
        // Without this there is no telling whose the files should be.
        let Ok(top) = self.0.metadata() else { return };
        let uid = Some(top.uid().into());
        let gid = Some(top.gid().into());
        walk(&self.0, MAX_DEPTH, &|file, metadata| {
            // A file with another name may be one of root's from elsewhere.
            if metadata.uid() == 0
                && (metadata.is_dir() || metadata.nlink() == 1)
                && let Err(error) = fchownat(file, "", uid, gid, AtFlags::AT_EMPTY_PATH)
            {
                tracing::warn!("cannot give a file back to the repository's owner: {error}");
            }
        });
    }
}

/// Visits a file and all below it. The owner can change the tree meanwhile, so this goes by
/// descriptors and follows no symlink. What cannot be opened or listed is passed over, so that the
/// rest is still visited.
fn walk(file: &File, depth: usize, visit: &dyn Fn(&File, &Metadata)) {
    let Ok(metadata) = file.metadata() else { return };
    visit(file, &metadata);
    if !metadata.is_dir() || depth == 0 {
        return;
    }
    let Ok(entries) = fs::read_dir(format!("/proc/self/fd/{}", file.as_raw_fd())) else { return };
    for entry in entries.flatten().filter(|entry| entry.file_name() != LOST_AND_FOUND) {
        let path = entry.path();
        let open =
            |kind| File::options().read(true).custom_flags(kind | libc::O_NOFOLLOW).open(&path);
        // `O_PATH` does not wait for a FIFO.
        if let Ok(child) = open(libc::O_DIRECTORY).or_else(|_| open(libc::O_PATH)) {
            walk(&child, depth - 1, visit);
        }
    }
}

/// A failure is ignored: not every filesystem has ACLs, and this one matters only after a kill.
fn set_default_acl(dir: &File, acl: &[u8]) {
    let name = c"system.posix_acl_default";
    // SAFETY: the name ends in NUL, and the value is as long as it is said to be.
    unsafe { libc::fsetxattr(dir.as_raw_fd(), name.as_ptr(), acl.as_ptr().cast(), acl.len(), 0) };
}

/// `user::rwx,user:UID:rwx,group::-,mask::rwx,other::-` as the kernel encodes it.
fn acl_granting(uid: u32) -> Vec<u8> {
    let entries = [
        (ACL_USER_OBJ, ALL_RIGHTS),
        (ACL_USER, ALL_RIGHTS),
        (ACL_GROUP_OBJ, NO_RIGHTS),
        (ACL_MASK, ALL_RIGHTS),
        (ACL_OTHER, NO_RIGHTS),
    ];
    let mut acl = ACL_VERSION.to_le_bytes().to_vec();
    for (tag, rights) in entries {
        acl.extend(tag.to_le_bytes());
        acl.extend(rights.to_le_bytes());
        // Every entry has an id, though only that of `ACL_USER` is used.
        acl.extend(uid.to_le_bytes());
    }
    acl
}
