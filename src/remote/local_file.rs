//! Reading and replacing files on this machine: those of a folder remote, a bundle or a lazy clone.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::Bytes;

use crate::store::{if_exists, sync_dir};

/// What a file is called in its directory until it is whole.
pub(super) const PARTIAL_FILE: &str = ".partial";

/// Exactly these bytes. It fails if the file is shorter.
pub(super) fn read_range(file: &File, range: Range<u64>) -> io::Result<Bytes> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut bytes, range.start)?;
    Ok(bytes.into())
}

/// Makes or replaces a file so that a power cut leaves the old one or the new one.
///
/// A directory must have one such write at a time, since all use the same temporary file.
pub(super) fn write_durably(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let dir = path.parent().unwrap_or(path);
    create_dirs_durably(dir)?;
    // With one name for each directory, the next write clears away what a crash left.
    let partial = dir.join(PARTIAL_FILE);
    if_exists(fs::remove_file(&partial))?;
    let mut file = File::create_new(&partial)?;
    let mut fill_and_rename = || {
        file.write_all(bytes)?;
        // The bytes are on the disk before the name leads to them.
        file.sync_all()?;
        fs::rename(&partial, path)
    };
    if let Err(error) = fill_and_rename() {
        // This frees the space of a full disk. If it fails too, the next write removes the file.
        _ = fs::remove_file(&partial);
        return Err(error);
    }
    sync_dir(dir)
}

fn create_dirs_durably(dir: &Path) -> io::Result<()> {
    let Some(parent) = dir.parent() else { return Ok(()) };
    if dir.is_dir() {
        return Ok(());
    }
    create_dirs_durably(parent)?;
    match fs::create_dir(dir) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => sync_dir(parent),
    }
}
