//! Making edits in a directory. The model is a plain directory, and `work/` gets the same calls.

use std::fs::{self, File, Permissions};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, FallocateFlags, RenameFlags, fallocate};

use super::generator::{Edit, Target};
use crate::support::picture::{c_path, read_uncached};

pub struct Directory {
    pub root: PathBuf,
    pub held: [Option<File>; 2],
}

impl Directory {
    pub fn new(root: PathBuf) -> Self {
        Self { root, held: [None, None] }
    }

    pub fn apply(&mut self, edit: &Edit) -> io::Result<()> {
        let root = self.root.clone();
        let at = |path: &PathBuf| root.join(path);
        match edit {
            Edit::Create(path) => drop(options(libc::O_CREAT | libc::O_TRUNC).open(at(path))?),
            Edit::MakeDir(path) => fs::create_dir(at(path))?,
            Edit::Symlink(path) => symlink("no/such/file", at(path))?,
            Edit::Link(old, new) => fs::hard_link(at(old), at(new))?,
            Edit::Rename(old, new, flags) => {
                let flags = RenameFlags::from_bits_retain(*flags);
                nix::fcntl::renameat2(AT_FDCWD, &at(old), AT_FDCWD, &at(new), flags)?;
            }
            Edit::Unlink(path) => fs::remove_file(at(path))?,
            Edit::RemoveDir(path) => fs::remove_dir(at(path))?,
            Edit::Chmod(path, mode) => {
                fs::set_permissions(at(path), Permissions::from_mode(*mode))?
            }
            Edit::Chown(path, id) => lchown(at(path), Some(*id), Some(*id))?,
            Edit::SetXattr(path, name, value) => set_xattr(&at(path), name, *value)?,
            Edit::Hold(place, path) => self.held[*place] = Some(options(0).open(at(path))?),
            Edit::HoldTemporary(place) => {
                self.held[*place] = Some(options(libc::O_TMPFILE).open(&root)?);
            }
            Edit::LinkHeld(place, new) => {
                let file = self.open(&Target::Held(*place))?;
                nix::unistd::linkat(file, "", AT_FDCWD, &at(new), AtFlags::AT_EMPTY_PATH)?;
            }
            Edit::Write(target, range, seed) => {
                let mut data = vec![0; (range.end - range.start) as usize];
                fastrand::Rng::with_seed(*seed).fill(&mut data);
                self.open(target)?.write_all_at(&data, range.start)?;
            }
            Edit::Truncate(target, size) => self.open(target)?.set_len(*size)?,
            Edit::Punch(target, range) => {
                let mode =
                    FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
                let len = range.end - range.start;
                fallocate(self.open(target)?, mode, range.start as i64, len as i64)?;
            }
            Edit::Copy { from, range, to, offset } => {
                copy(&self.open(from)?, range, &self.open(to)?, *offset)?;
            }
            Edit::Ignore(true) => fs::write(root.join(".revfsignore"), "*.tmp\n")?,
            Edit::Ignore(false) => fs::remove_file(root.join(".revfsignore"))?,
        }
        Ok(())
    }

    /// The bytes of the files that are held open, which may have no name any more.
    pub fn held_contents(&self) -> Vec<Vec<u8>> {
        let reopen = |file: &File| File::open(format!("/proc/self/fd/{}", file.as_raw_fd()));
        let read = |file| read_uncached(&mut reopen(file).unwrap()).unwrap();
        self.held.iter().flatten().map(read).collect()
    }

    fn open(&self, target: &Target) -> io::Result<File> {
        match target {
            Target::Path(path) => options(0).open(self.root.join(path)),
            Target::Held(place) => self.held[*place].as_ref().ok_or(Errno::EBADF)?.try_clone(),
        }
    }
}

fn options(flags: i32) -> fs::OpenOptions {
    File::options().read(true).write(true).custom_flags(flags | libc::O_NOFOLLOW).clone()
}

fn copy(from: &File, range: &Range<u64>, to: &File, offset: u64) -> nix::Result<()> {
    let mut read = range.start as i64;
    let mut written = offset as i64;
    loop {
        let from = from.as_raw_fd();
        let to = to.as_raw_fd();
        let left = range.end - read as u64;
        // SAFETY: both files are open, and both offsets outlive the call.
        let len = unsafe { libc::copy_file_range(from, &mut read, to, &mut written, left as _, 0) };
        if Errno::result(len)? == 0 || read as u64 == range.end {
            return Ok(());
        }
    }
}

fn set_xattr(path: &Path, name: &std::ffi::CStr, value: Option<u8>) -> nix::Result<()> {
    let path = c_path(path);
    let name = name.as_ptr();
    // SAFETY: both strings end in NUL, and the value is as long as it is said to be.
    let status = unsafe {
        match value.map(|len| vec![len; len.into()]) {
            Some(value) => {
                libc::lsetxattr(path.as_ptr(), name, value.as_ptr().cast(), value.len(), 0)
            }
            None => libc::lremovexattr(path.as_ptr(), name),
        }
    };
    Errno::result(status).map(drop)
}
