//! Making one new file of any kind but a directory, under a temporary name.
//!
//! Making a name fails if it is taken, so nothing is written through a symlink.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{self, AtFlags, FileType, Mode, RenameFlags};
use rustix::io::Errno;

use crate::backup::held_file::HeldFile;
use crate::backup::stat::FileStat;
use crate::error::{Context, Error, Result};
use crate::object::{Content, Device, FileRef, Name, Source};
use crate::progress::Progress;

const WRITE_BYTES: u64 = 1 << 20;
/// What a FIFO or a socket has for a device number.
const NO_DEVICE: Device = Device { major: 0, minor: 0 };
const TEMPORARY_PREFIX: &str = ".revfs-partial-";
const TEMPORARY_DIGITS: usize = 16;

/// The name under which one checkout makes its files. Two that run at once never share one.
pub(super) fn temporary_name() -> Result<Name> {
    let number = getrandom::u64().map_err(Error::failed)?;
    Name::new(format!("{TEMPORARY_PREFIX}{number:0TEMPORARY_DIGITS$x}"))
}

/// Whether a checkout that was killed may have left this name.
pub(super) fn is_temporary(name: &Name) -> bool {
    let digits = name.as_bytes().strip_prefix(TEMPORARY_PREFIX.as_bytes());
    digits.is_some_and(|it| it.len() == TEMPORARY_DIGITS && it.iter().all(u8::is_ascii_hexdigit))
}

/// A temporary name, which goes again unless it is renamed.
pub(super) struct Unfinished<'a> {
    pub dir: BorrowedFd<'a>,
    pub name: &'a OsStr,
}

impl Unfinished<'_> {
    /// Makes the file, with its content and not yet its metadata.
    pub fn create(
        &self,
        content: &Content,
        source: &dyn Source,
        progress: &dyn Progress,
    ) -> Result<HeldFile> {
        let Self { dir, name } = *self;
        match content {
            Content::Dir(_) | Content::Submodule(_) => Err(Errno::ISDIR.into()),
            Content::File(file) => {
                let held = HeldFile::create(dir, name)?;
                write_data(&held.file, *file, source, progress)?;
                Ok(held)
            }
            Content::Symlink(target) => {
                fs::symlinkat(&target[..], dir, name)?;
                hold_created(dir, name, FileType::Symlink)
            }
            Content::Fifo => create_special(dir, name, FileType::Fifo, NO_DEVICE),
            Content::Socket => create_special(dir, name, FileType::Socket, NO_DEVICE),
            Content::CharDevice(device) => {
                create_special(dir, name, FileType::CharacterDevice, *device)
            }
            Content::BlockDevice(device) => {
                create_special(dir, name, FileType::BlockDevice, *device)
            }
        }
    }

    /// Gives it its real name. Unless it `replaces`, that must be free: where case is ignored, two names
    /// of a revision can be one.
    pub fn finish(self, real: &Name, replaces: bool) -> Result<()> {
        let Self { dir, name } = self;
        let real = real.as_os_str();
        let flags = if replaces { RenameFlags::empty() } else { RenameFlags::NOREPLACE };
        match fs::renameat_with(dir, name, dir, real, flags) {
            // NFS and many FUSE filesystems take no flag.
            Err(Errno::INVAL) if !replaces && FileStat::at(dir, real).is_ok() => Err(Errno::EXIST),
            Err(Errno::INVAL) => fs::renameat(dir, name, dir, real),
            renamed => renamed,
        }?;
        std::mem::forget(self);
        Ok(())
    }
}

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        // It may never have been made. If it cannot be removed, the first error is the one to report.
        _ = fs::unlinkat(self.dir, self.name, AtFlags::empty());
    }
}

fn create_special(
    dir: BorrowedFd,
    name: &OsStr,
    file_type: FileType,
    device: Device,
) -> Result<HeldFile> {
    let device = fs::makedev(device.major, device.minor);
    fs::mknodat(dir, name, file_type, Mode::RUSR | Mode::WUSR, device)
        .context(|| "cannot make a special file")?;
    hold_created(dir, name, file_type)
}

/// Holds what has just been made by a call that gives no descriptor.
fn hold_created(dir: BorrowedFd, name: &OsStr, file_type: FileType) -> Result<HeldFile> {
    let held = HeldFile::open_path(dir, name)?;
    let stat = FileStat::of(&held)?;
    // It is about to get an owner and a mode, which a link to some other file must not get.
    if stat.kind() != file_type || stat.has_other_names() {
        return Err(Error::failed("something else took its place as it was written"));
    }
    Ok(held)
}

/// Writes the data of `file`, and leaves its holes as holes.
fn write_data(
    out: &File,
    file: FileRef,
    source: &dyn Source,
    progress: &dyn Progress,
) -> Result<()> {
    let mut written_to = 0;
    while let Some(data) = file.data_from(source, written_to)? {
        for at in data.clone().step_by(WRITE_BYTES as usize) {
            let length = (data.end - at).min(WRITE_BYTES) as usize;
            let bytes = file.read(source, at, length)?;
            out.write_all_at(&bytes, at)?;
            progress.advance(bytes.len() as u64)?;
        }
        written_to = data.end;
    }
    if written_to < file.size {
        // It ends in a hole.
        out.set_len(file.size)?;
    }
    Ok(())
}
