//! An entry's metadata, as a program sees it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use crate::object::{Content, Entry};

/// What a revision keeps of one file, directory or symlink, apart from its content.
#[derive(Clone, Debug)]
pub struct Metadata(pub(super) Entry);

/// What kind of thing an entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileType {
    /// A regular file.
    File,
    /// A directory. An imported Git submodule is an empty one.
    Dir,
    /// A symbolic link.
    Symlink,
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
    /// A character device.
    CharDevice,
    /// A block device.
    BlockDevice,
}

impl Metadata {
    /// What kind of thing it is.
    pub fn file_type(&self) -> FileType {
        match self.0.content {
            Content::File(_) => FileType::File,
            Content::Dir(_) | Content::Submodule(_) => FileType::Dir,
            Content::Symlink(_) => FileType::Symlink,
            Content::Fifo => FileType::Fifo,
            Content::Socket => FileType::Socket,
            Content::CharDevice(_) => FileType::CharDevice,
            Content::BlockDevice(_) => FileType::BlockDevice,
        }
    }

    /// The length in bytes of a file or of a symlink's target, and 0 for anything else.
    pub fn size(&self) -> u64 {
        self.0.content.size()
    }

    /// The permission, setuid, setgid and sticky bits, without those of the type.
    pub fn mode(&self) -> u32 {
        self.0.attrs.mode.into()
    }

    /// Its owner. What was imported from Git has none, and belongs to whoever mounts it.
    pub fn uid(&self) -> Option<u32> {
        self.0.attrs.owner.map(|owner| owner.uid)
    }

    /// Its group, if it has an owner.
    pub fn gid(&self) -> Option<u32> {
        self.0.attrs.owner.map(|owner| owner.gid)
    }

    /// Its mtime. Revisions keep no atime and no ctime.
    pub fn modified(&self) -> SystemTime {
        self.0.attrs.mtime.into()
    }

    /// Its number of hard links, as `stat` gives it in a mount.
    pub fn nlink(&self) -> u64 {
        self.0.nlink().into()
    }

    /// The major and minor number of a device.
    pub fn device(&self) -> Option<(u32, u32)> {
        match self.0.content {
            Content::CharDevice(device) | Content::BlockDevice(device) => {
                Some((device.major, device.minor))
            }
            _ => None,
        }
    }

    /// The name and value of each extended attribute, in the order of the names. ACLs are among
    /// them, in the kernel's encoding.
    pub fn xattrs(&self) -> impl Iterator<Item = (&OsStr, &[u8])> {
        self.0.attrs.xattrs.iter().map(|(name, value)| (OsStr::from_bytes(name), value))
    }
}
