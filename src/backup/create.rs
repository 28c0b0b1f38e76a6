//! Making one new file of any kind for a checkout, with its content but not yet its metadata.
//!
//! Making a name fails if it is taken, so nothing is overwritten or written through a symlink.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{self, AtFlags, FileType, Mode};

use super::held_file::HeldFile;
use super::stat::FileStat;
use crate::error::{Context, Error, Result};
use crate::object::{Content, Device, FileRef, Name, Source};
use crate::progress::Progress;

const WRITE_BYTES: u64 = 1 << 20;
/// What a FIFO or a socket has for a device number.
const NO_DEVICE: Device = Device { major: 0, minor: 0 };

pub(super) enum CreatedFile {
    /// It is empty, and only this user can enter it.
    Dir,
    /// Anything else. Its content is complete.
    Leaf(HeldFile),
}

/// Makes `name` in `dir`. A submodule becomes an empty directory.
pub(super) fn create_file(
    dir: BorrowedFd,
    name: &Name,
    content: &Content,
    source: &dyn Source,
    progress: &dyn Progress,
) -> Result<CreatedFile> {
    let name = name.as_os_str();
    let held = match content {
        Content::Dir(_) | Content::Submodule(_) => {
            fs::mkdirat(dir, name, Mode::RWXU)?;
            return Ok(CreatedFile::Dir);
        }
        Content::File(file) => create_regular(dir, name, *file, source, progress)?,
        Content::Symlink(target) => {
            fs::symlinkat(&target[..], dir, name)?;
            hold_created(dir, name, FileType::Symlink)?
        }
        Content::Fifo => create_special(dir, name, FileType::Fifo, NO_DEVICE)?,
        Content::Socket => create_special(dir, name, FileType::Socket, NO_DEVICE)?,
        Content::CharDevice(device) => {
            create_special(dir, name, FileType::CharacterDevice, *device)?
        }
        Content::BlockDevice(device) => create_special(dir, name, FileType::BlockDevice, *device)?,
    };
    Ok(CreatedFile::Leaf(held))
}

fn create_regular(
    dir: BorrowedFd,
    name: &OsStr,
    file: FileRef,
    source: &dyn Source,
    progress: &dyn Progress,
) -> Result<HeldFile> {
    let held = HeldFile::create(dir, name)?;
    if let Err(error) = write_data(&held.file, file, source, progress) {
        // Part of a file must not pass for the whole. If it cannot be removed either, the first
        // error is still the one to report.
        _ = fs::unlinkat(dir, name, AtFlags::empty());
        return Err(error);
    }
    Ok(held)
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
