//! A remote in a folder: a disk, a network share, or a directory that another tool copies.
//!
//! The mount point of a disk that is not mounted cannot be told from an empty folder.

use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;

use bytes::Bytes;

use super::contract::{Backend, ListedFile, MAX_DEPTH, MAX_FILES, Traffic, too_many_files};
use crate::error::{Context, Result};
use crate::remote::local_file::{read_range, write_durably};
use crate::store::if_exists;

pub(super) struct FolderBackend {
    root: PathBuf,
    /// Keeps `root` meaningful, if that leads through a descriptor.
    _handle: Option<File>,
    traffic: Traffic,
}

impl FolderBackend {
    /// The folder that the user opened. If its disk is detached meanwhile, nothing lands below the
    /// mount point.
    pub fn from_handle(handle: File) -> Self {
        let root = format!("/proc/self/fd/{}", handle.as_raw_fd()).into();
        Self { root, _handle: Some(handle), traffic: Traffic::default() }
    }

    /// Whatever is at this path at the time of each call. It keeps no disk busy.
    pub fn from_path(root: PathBuf) -> Self {
        Self { root, _handle: None, traffic: Traffic::default() }
    }

    fn list_into(&self, dir: &str, depth: usize, files: &mut Vec<ListedFile>) -> Result<()> {
        let Some(entries) = if_exists(fs::read_dir(self.root.join(dir)))? else { return Ok(()) };
        for entry in entries {
            let entry = entry?;
            let Some(metadata) = if_exists(entry.metadata())? else { continue };
            // A name that is not UTF-8 belongs to another program.
            let Ok(name) = entry.file_name().into_string() else { continue };
            let path = format!("{dir}/{name}");
            if metadata.is_dir() && depth < MAX_DEPTH {
                self.list_into(&path, depth + 1, files)?;
            } else if metadata.is_file() {
                files.push(ListedFile { path, size: metadata.len() });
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

impl Backend for FolderBackend {
    fn list(&self, dir: &str) -> Result<Vec<ListedFile>> {
        let mut files = Vec::new();
        self.list_into(dir, 1, &mut files).context(|| format!("cannot list {dir}"))?;
        Ok(files)
    }

    fn read(&self, path: &str, range: Range<u64>) -> Result<Bytes> {
        let action = || format!("cannot read {path}");
        let file = self.open(path).context(action)?;
        let bytes = read_range(&file, range).context(action)?;
        self.traffic.count_received(&bytes);
        Ok(bytes)
    }

    fn read_all(&self, path: &str, limit: u64) -> Result<Option<Bytes>> {
        let action = || format!("cannot read {path}");
        let file = self.open(path).context(action)?;
        let mut bytes = Vec::new();
        file.take(limit + 1).read_to_end(&mut bytes).context(action)?;
        if bytes.len() as u64 > limit {
            return Ok(None);
        }
        self.traffic.count_received(&bytes);
        Ok(Some(bytes.into()))
    }

    fn write(&self, path: &str, bytes: Bytes) -> Result<()> {
        write_durably(&self.root.join(path), &bytes).context(|| format!("cannot write {path}"))?;
        self.traffic.count_sent(&bytes);
        Ok(())
    }

    fn delete(&self, path: &str) -> Result<()> {
        if_exists(fs::remove_file(self.root.join(path)))
            .context(|| format!("cannot delete {path}"))?;
        Ok(())
    }

    /// No tool can give a copy the change time of its original. Every client of a share sees the same.
    fn copy_stamp(&self, path: &str) -> Result<Option<String>> {
        let metadata = if_exists(fs::metadata(self.root.join(path)))?;
        Ok(metadata.map(|file| format!("{}.{:09}", file.ctime(), file.ctime_nsec())))
    }

    fn traffic(&self) -> &Traffic {
        &self.traffic
    }
}
