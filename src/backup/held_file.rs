//! One file of any kind, held by a descriptor so that its name cannot be made to lead elsewhere.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use crate::error::{Context, Error, Result};
use crate::object::{Time, Xattrs, quote};

/// The most that Linux passes as a list of xattr names, or as one value.
const XATTR_BUFFER_BYTES: usize = 64 << 10;

pub(super) struct HeldFile {
    pub file: File,
    /// Set for an `O_PATH` descriptor, which takes most calls only through this path. The path
    /// leads to the file itself, even if that is a symlink, and never on to its target.
    proc_path: Option<String>,
}

impl HeldFile {
    /// Opens a file or directory for reading, without touching its atime if that is allowed.
    pub fn open(dir: BorrowedFd, name: &OsStr) -> Result<Self> {
        // It may have been replaced since it was listed. A symlink must then not be followed, a
        // FIFO must not block, and a terminal must not become ours.
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let fd = match fs::openat(dir, name, flags | OFlags::NOATIME, Mode::empty()) {
            // Only the owner and root may ask for `NOATIME`.
            Err(Errno::PERM) => fs::openat(dir, name, flags, Mode::empty()),
            other => other,
        };
        Ok(Self { file: fd?.into(), proc_path: None })
    }

    /// Makes a new file that only this user can open.
    pub fn create(dir: BorrowedFd, name: &OsStr) -> Result<Self> {
        // With `EXCL` a name that is taken is an error, even if it is a symlink to nothing.
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let fd = fs::openat(dir, name, flags, Mode::RUSR | Mode::WUSR)?;
        Ok(Self { file: fd.into(), proc_path: None })
    }

    /// Holds a file with `O_PATH`, which needs no permission and has no effect on a device.
    pub fn open_path(dir: BorrowedFd, name: &OsStr) -> Result<Self> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let fd = fs::openat(dir, name, flags, Mode::empty())?;
        let proc_path = Some(format!("/proc/self/fd/{}", fd.as_raw_fd()));
        Ok(Self { file: fd.into(), proc_path })
    }

    pub fn xattrs(&self) -> Result<Xattrs> {
        // Few files have any, so the buffers are made only after asking for the list's length.
        let list_length = match &self.proc_path {
            Some(path) => fs::listxattr_query(path),
            None => fs::flistxattr_query(self),
        };
        let mut xattrs = Xattrs::default();
        if matches!(list_length, Ok(0) | Err(Errno::NOTSUP)) {
            return Ok(xattrs);
        }
        // Any other error is left to the real listing below, which reports it.
        let mut names = vec![0; XATTR_BUFFER_BYTES];
        let mut value = vec![0; XATTR_BUFFER_BYTES];
        let listed = match &self.proc_path {
            Some(path) => fs::listxattr(path, &mut names[..]),
            None => fs::flistxattr(self, &mut names[..]),
        };
        let length = listed.context(|| "cannot list its xattrs")?;
        for name in names[..length].split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
            let read = match &self.proc_path {
                Some(path) => fs::getxattr(path, name, &mut value[..]),
                None => fs::fgetxattr(self, name, &mut value[..]),
            };
            if read == Err(Errno::NODATA) {
                // It has been removed since it was listed.
                continue;
            }
            let length = read.context(|| format!("cannot read the xattr {}", quote(name)))?;
            if !xattrs.set(name, &value[..length]) {
                return Err(Error::failed("its xattrs are over the limit of 256 KiB"));
            }
        }
        Ok(xattrs)
    }

    pub fn set_xattr(&self, name: &[u8], value: &[u8]) -> Result<()> {
        let set = match &self.proc_path {
            Some(path) => fs::setxattr(path, name, value, XattrFlags::empty()),
            None => fs::fsetxattr(self, name, value, XattrFlags::empty()),
        };
        set.context(|| format!("cannot set the xattr {}", quote(name)))
    }

    pub fn remove_xattr(&self, name: &[u8]) -> Result<()> {
        let removed = match &self.proc_path {
            Some(path) => fs::removexattr(path, name),
            None => fs::fremovexattr(self, name),
        };
        removed.context(|| format!("cannot remove the xattr {}", quote(name)))
    }

    /// `None` leaves that part as it is.
    pub fn set_owner(&self, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
        let uid = uid.map(Uid::from_raw_unchecked);
        let gid = gid.map(Gid::from_raw_unchecked);
        fs::chownat(self, "", uid, gid, AtFlags::EMPTY_PATH).context(|| "cannot set the owner")
    }

    pub fn set_mode(&self, mode: u16) -> Result<()> {
        let mode = Mode::from_raw_mode(mode.into());
        let set = match &self.proc_path {
            Some(path) => fs::chmod(path, mode),
            None => fs::fchmod(self, mode),
        };
        set.context(|| "cannot set the mode")
    }

    /// Sets the atime as well, which a revision does not keep.
    pub fn set_mtime(&self, mtime: Time) -> Result<()> {
        let time = Timespec { tv_sec: mtime.secs, tv_nsec: mtime.nanos as _ };
        let times = Timestamps { last_access: time, last_modification: time };
        let set = match &self.proc_path {
            Some(path) => fs::utimensat(fs::CWD, path, &times, AtFlags::empty()),
            None => fs::futimens(self, &times),
        };
        set.context(|| "cannot set the time")
    }
}

/// A file that is open for reading.
impl From<File> for HeldFile {
    fn from(file: File) -> Self {
        Self { file, proc_path: None }
    }
}

impl AsFd for HeldFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}
