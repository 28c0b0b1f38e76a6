//! System calls on files, in the forms that work on unusual filesystems too.

use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::Path;

use nix::errno::Errno;
use nix::sys::uio::pwritev;

/// Writes all of `parts` at `offset`, as a rule with one system call.
pub(crate) fn write_all_at(
    file: &File,
    mut parts: &mut [IoSlice],
    mut offset: u64,
) -> io::Result<()> {
    while !parts.is_empty() {
        match pwritev(file, parts, offset as i64) {
            Ok(written) => {
                IoSlice::advance_slices(&mut parts, written);
                offset += written as u64;
            }
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

/// Reads exactly `len` bytes, into memory that is not cleared first.
pub(crate) fn read_exactly(file: &File, offset: u64, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len);
    while bytes.len() < len {
        let at = offset.saturating_add(bytes.len() as u64);
        match rustix::io::pread(file, rustix::buffer::spare_capacity(&mut bytes), at) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    bytes.truncate(len);
    Ok(bytes)
}

/// Has the kernel begin to write these bytes, so that a sync which follows has less to wait for.
pub(in crate::store) fn start_writeback(file: &File, range: Range<u64>) {
    let len = range.end - range.start;
    let flags = libc::SYNC_FILE_RANGE_WRITE;
    // SAFETY: it takes no pointer, and the descriptor is open. It does not wait, and so leaves
    // any error for the sync to report.
    unsafe { libc::sync_file_range(file.as_raw_fd(), range.start as i64, len as i64, flags) };
}

/// Makes the names in a directory durable.
pub(crate) fn sync_dir(dir: &Path) -> io::Result<()> {
    match File::open(dir)?.sync_all() {
        // Some network filesystems have no such operation, and change directories at once.
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(()),
        outcome => outcome,
    }
}

/// Turns the failure to find a file into `None`. Every other failure stays one.
pub(crate) fn if_exists<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}
