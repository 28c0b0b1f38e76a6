//! A remote in a folder: a disk, a network share, or a directory that another tool copies.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::volume::{Listed, MAX_FILES, Traffic, Volume, too_many_files};
use crate::error::{Context, Result};

/// Nothing in the layout lies deeper than this.
const MAX_DEPTH: usize = 6;

pub(super) struct Folder {
    root: PathBuf,
    /// Keeps `root` meaningful, if that leads through a descriptor.
    _handle: Option<File>,
    traffic: Traffic,
}

impl Folder {
    /// The folder that the user opened. If its disk is detached, nothing lands below the mount point.
    pub fn opened(handle: File) -> Self {
        let root = format!("/proc/self/fd/{}", handle.as_raw_fd()).into();
        Self { root, _handle: Some(handle), traffic: Traffic::default() }
    }

    /// Whatever is at this path at the time of each call. It keeps no disk busy.
    pub fn at(root: PathBuf) -> Self {
        Self { root, _handle: None, traffic: Traffic::default() }
    }

    fn list_into(&self, dir: &str, depth: usize, files: &mut Vec<Listed>) -> Result<()> {
        let Some(entries) = unless_gone(fs::read_dir(self.root.join(dir)))? else { return Ok(()) };
        for entry in entries {
            let entry = entry?;
            let Some(metadata) = unless_gone(entry.metadata())? else { continue };
            let Ok(name) = entry.file_name().into_string() else { continue };
            let path = format!("{dir}/{name}");
            if metadata.is_dir() && depth < MAX_DEPTH {
                self.list_into(&path, depth + 1, files)?;
            } else if metadata.is_file() {
                let stamp = format!("{}.{}", metadata.mtime(), metadata.mtime_nsec());
                files.push(Listed { path, size: metadata.len(), stamp });
            }
            if files.len() > MAX_FILES {
                return Err(too_many_files());
            }
        }
        Ok(())
    }

    /// Never waits for a writer, should a FIFO have taken a file's place.
    fn open(&self, path: &str) -> io::Result<File> {
        File::options().read(true).custom_flags(libc::O_NONBLOCK).open(self.root.join(path))
    }
}

impl Volume for Folder {
    fn list(&self, dir: &str) -> Result<Vec<Listed>> {
        let mut files = Vec::new();
        self.list_into(dir, 1, &mut files).context(|| format!("cannot list {dir}"))?;
        Ok(files)
    }

    fn exists(&self, path: &str) -> Result<bool> {
        self.root.join(path).try_exists().context(|| format!("cannot look for {path}"))
    }

    fn read(&self, path: &str, range: Range<u64>) -> Result<Bytes> {
        let bytes = self.open(path).and_then(|file| read_range(&file, range));
        Ok(self.traffic.count_received(bytes.context(|| format!("cannot read {path}"))?))
    }

    fn read_all(&self, path: &str, limit: u64) -> Result<Option<Bytes>> {
        let mut bytes = Vec::new();
        let read = self.open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes));
        let is_within = read.context(|| format!("cannot read {path}"))? as u64 <= limit;
        Ok(is_within.then(|| self.traffic.count_received(bytes.into())))
    }

    fn write(&self, path: &str, bytes: Bytes) -> Result<()> {
        write_durably(&self.root.join(path), &bytes).context(|| format!("cannot write {path}"))?;
        self.traffic.count_sent(&bytes);
        Ok(())
    }

    fn delete(&self, path: &str) -> Result<()> {
        let removed = unless_gone(fs::remove_file(self.root.join(path)));
        removed.map(|_| ()).context(|| format!("cannot delete {path}"))
    }

    fn traffic(&self) -> &Traffic {
        &self.traffic
    }
}

pub(super) fn read_range(file: &File, range: Range<u64>) -> io::Result<Bytes> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut bytes, range.start)?;
    Ok(bytes.into())
}

/// Makes or replaces a file so that a power cut leaves the old one or the new one.
pub(super) fn write_durably(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let dir = path.parent().unwrap_or(path);
    make_dir(dir)?;
    // With one name for each directory, the next write clears away what a crash left.
    let partial = dir.join(".partial");
    unless_gone(fs::remove_file(&partial))?;
    let mut file = File::create_new(&partial)?;
    let written = file.write_all(bytes).and_then(|()| file.sync_all());
    written.and_then(|()| fs::rename(&partial, path)).inspect_err(|_| {
        _ = fs::remove_file(&partial);
    })?;
    sync_dir(dir)
}

fn make_dir(dir: &Path) -> io::Result<()> {
    let Some(parent) = dir.parent().filter(|_| !dir.is_dir()) else { return Ok(()) };
    make_dir(parent)?;
    match fs::create_dir(dir) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => sync_dir(parent),
    }
}

fn sync_dir(dir: &Path) -> io::Result<()> {
    match File::open(dir)?.sync_all() {
        // Some network filesystems have no such operation, and change directories at once.
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(()),
        outcome => outcome,
    }
}

pub(super) fn unless_gone<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}
