//! Keeping a repository its owner's when root works in it.

use std::fs::{self, File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use nix::fcntl::AtFlags;
use nix::unistd::{fchownat, geteuid};

use super::RepoDir;
use crate::error::Result;

/// The repository's own files lie no deeper than this.
const MAX_DEPTH: usize = 4;

/// Another user's repository, while root has it open. Dropping this gives the owner the files that
/// root has made.
pub(super) struct Loan(File);

impl Loan {
    /// `None` unless this process is root's and the repository is not.
    ///
    /// If root's command is killed, nothing is given back. So the directories first get a default
    /// ACL, by which the owner can use new files whatever root's umask is.
    pub fn take(dir: &RepoDir) -> Result<Option<Self>> {
        let owner = dir.handle().metadata()?.uid();
        if owner == 0 || !geteuid().is_root() {
            return Ok(None);
        }
        let (loan, acl) = (Self(dir.handle().try_clone()?), acl_granting(owner));
        walk(&loan.0, MAX_DEPTH, &|file, metadata| {
            if metadata.is_dir() {
                let (name, value) = (c"system.posix_acl_default".as_ptr(), acl.as_ptr().cast());
                // SAFETY: the name ends in NUL, and the value is as long as it is said to be.
                unsafe { libc::fsetxattr(file.as_raw_fd(), name, value, acl.len(), 0) };
            }
        });
        Ok(Some(loan))
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let Ok(top) = self.0.metadata() else { return };
        let (uid, gid) = (Some(top.uid().into()), Some(top.gid().into()));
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
/// descriptors and follows no symlink.
fn walk(file: &File, depth: usize, visit: &dyn Fn(&File, &Metadata)) {
    let Ok(metadata) = file.metadata() else { return };
    visit(file, &metadata);
    if !metadata.is_dir() || depth == 0 {
        return;
    }
    let entries = fs::read_dir(format!("/proc/self/fd/{}", file.as_raw_fd()));
    for path in entries.into_iter().flatten().flatten().map(|entry| entry.path()) {
        let open =
            |kind| File::options().read(true).custom_flags(kind | libc::O_NOFOLLOW).open(&path);
        if let Ok(child) = open(libc::O_DIRECTORY).or_else(|_| open(libc::O_PATH)) {
            walk(&child, depth - 1, visit);
        }
    }
}

/// `user::rwx,user:UID:rwx,group::-,mask::rwx,other::-` as the kernel encodes it.
fn acl_granting(uid: u32) -> Vec<u8> {
    let entries: [(u16, u16); 5] = [(0x01, 7), (0x02, 7), (0x04, 0), (0x10, 7), (0x20, 0)];
    let entry = |(tag, rights): (u16, u16)| {
        [&tag.to_le_bytes()[..], &rights.to_le_bytes(), &uid.to_le_bytes()].concat()
    };
    [2u32.to_le_bytes().to_vec(), entries.map(entry).concat()].concat()
}
