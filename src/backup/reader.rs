//! Reading one source file into the store, while others may be changing it.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::BorrowedFd;

use rustix::fs::{FileType, SeekFrom, readlinkat, seek};
use rustix::io::{Errno, pread, retry_on_intr};

use super::held_file::HeldFile;
use super::stat::FileStat;
use crate::error::{Error, Result};
use crate::object::{
    Content, DirRef, Entry, FileRef, Sink, Span, Time, Xattrs, write_bytes, write_spans,
};
use crate::progress::Progress;

/// How often a file that keeps changing is read.
const MAX_ATTEMPTS: usize = 3;
const BUFFER_BYTES: usize = 1 << 20;

/// One file as it was read. A directory's entry is that of an empty one.
pub(super) struct FileReading {
    pub entry: Entry,
    /// From just before the content was read.
    pub stat: FileStat,
    /// Whether a later change might not show in its fingerprint.
    pub is_racy: bool,
    /// Why the entry may not be true to the file.
    pub flaw: Option<Error>,
}

pub(super) enum ReadFailure {
    /// This file cannot be read. The snapshot goes on.
    Source(Error),
    /// The store failed, or the user has gone.
    Fatal(Error),
}

impl ReadFailure {
    pub fn replaced() -> Self {
        Self::unreadable("it was replaced during the snapshot")
    }

    pub fn into_error(self) -> Error {
        match self {
            Self::Source(error) | Self::Fatal(error) => error,
        }
    }

    fn unreadable(why: &str) -> Self {
        Self::Source(Error::failed(why))
    }
}

/// The only system calls here are on the source.
impl From<Errno> for ReadFailure {
    fn from(errno: Errno) -> Self {
        Self::Source(errno.into())
    }
}

pub(super) struct SourceReader<'a> {
    sink: &'a dyn Sink,
    progress: &'a dyn Progress,
    buffer: Vec<u8>,
}

impl<'a> SourceReader<'a> {
    pub fn new(sink: &'a dyn Sink, progress: &'a dyn Progress) -> Self {
        Self { sink, progress, buffer: vec![0; BUFFER_BYTES] }
    }

    /// Reads `name`, which the scan found to be a `file_type`. A regular file is read again if it
    /// changed while it was read.
    pub fn read(
        &mut self,
        dir: BorrowedFd,
        name: &OsStr,
        file_type: FileType,
    ) -> Result<FileReading, ReadFailure> {
        if file_type != FileType::RegularFile {
            let held = HeldFile::open_path(dir, name).map_err(ReadFailure::Source)?;
            return self.read_once(&held, file_type);
        }
        let held = HeldFile::open(dir, name).map_err(ReadFailure::Source)?;
        let mut attempts = 0;
        loop {
            let mut reading = self.read_once(&held, file_type)?;
            let after = FileStat::of(&held).map_err(ReadFailure::Source)?;
            let has_held_still = after.fingerprint() == reading.stat.fingerprint()
                && after.size() == reading.entry.content.size();
            if has_held_still {
                return Ok(reading);
            }
            attempts += 1;
            if attempts == MAX_ATTEMPTS {
                let flaw = "it kept changing while it was read; the last reading is stored";
                reading.flaw = Some(Error::failed(flaw));
                return Ok(reading);
            }
        }
    }

    fn read_once(
        &mut self,
        held: &HeldFile,
        file_type: FileType,
    ) -> Result<FileReading, ReadFailure> {
        // The clock is read first. Any change that this reading misses comes after `started`, so
        // if the ctime is over a tick older than that, the change gets another ctime.
        let started = Time::now();
        let stat = FileStat::of(held).map_err(ReadFailure::Source)?;
        if stat.kind() != file_type {
            return Err(ReadFailure::replaced());
        }
        let content = self.content(held, &stat)?;
        let (xattrs, flaw) = match held.xattrs() {
            Ok(xattrs) => (xattrs, None),
            Err(error) => (Xattrs::default(), Some(error)),
        };
        let entry = Entry { attrs: stat.attrs(xattrs), content, link: None };
        Ok(FileReading { entry, is_racy: stat.is_racy_at(started), stat, flaw })
    }

    fn content(&mut self, held: &HeldFile, stat: &FileStat) -> Result<Content, ReadFailure> {
        Ok(match stat.kind() {
            FileType::RegularFile => Content::File(self.store_data(&held.file, stat.size())?),
            FileType::Directory => Content::Dir(DirRef::empty()),
            FileType::Symlink => {
                let target = readlinkat(held, "", [])?;
                Content::symlink(target.as_bytes())
                    .ok_or_else(|| ReadFailure::unreadable("its target is empty or too long"))?
            }
            FileType::Fifo => Content::Fifo,
            FileType::Socket => Content::Socket,
            FileType::CharacterDevice => Content::CharDevice(stat.special_device()),
            FileType::BlockDevice => Content::BlockDevice(stat.special_device()),
            FileType::Unknown => return Err(ReadFailure::unreadable("it is of an unknown kind")),
        })
    }

    /// Stores the first `size` bytes, or all that there are if the file has shrunk.
    fn store_data(&mut self, file: &File, size: u64) -> Result<FileRef, ReadFailure> {
        if size <= BUFFER_BYTES as u64 {
            // Most files end here, with one read and no search for holes.
            let bytes = read_fully(file, &mut self.buffer[..size as usize], 0)?;
            self.progress.advance(size).map_err(ReadFailure::Fatal)?;
            return write_bytes(self.sink, bytes).map_err(ReadFailure::Fatal);
        }
        // `write_spans` passes on only a plain error, so whose it was is kept beside it.
        let mut source_error = None;
        let stored = write_spans(self.sink, |add| match self.add_spans(file, size, add) {
            Ok(()) => Ok(()),
            Err(ReadFailure::Fatal(error)) => Err(error),
            Err(ReadFailure::Source(error)) => {
                source_error = Some(error.clone());
                Err(error)
            }
        });
        stored.map_err(|error| match source_error {
            Some(error) => ReadFailure::Source(error),
            None => ReadFailure::Fatal(error),
        })
    }

    /// Passes the file to `add` a buffer at a time. Holes are skipped, not read.
    fn add_spans(
        &mut self,
        file: &File,
        size: u64,
        add: &mut dyn FnMut(Span) -> Result<()>,
    ) -> Result<(), ReadFailure> {
        let mut at = 0;
        while at < size {
            let data_start = next_data(file, at).min(size);
            let hole = data_start - at;
            let wanted = (size - data_start).min(BUFFER_BYTES as u64) as usize;
            let bytes = read_fully(file, &mut self.buffer[..wanted], data_start)?;
            let length = hole + bytes.len() as u64;
            add(Span::Zeros(hole)).map_err(ReadFailure::Fatal)?;
            add(Span::Bytes(bytes)).map_err(ReadFailure::Fatal)?;
            self.progress.advance(length).map_err(ReadFailure::Fatal)?;
            if bytes.len() < wanted {
                // It has shrunk.
                break;
            }
            at += length;
        }
        Ok(())
    }
}

/// Where the hole at `offset` ends, which is `offset` itself if there is none.
fn next_data(file: &File, offset: u64) -> u64 {
    match seek(file, SeekFrom::Data(offset)) {
        Ok(start) => start.max(offset),
        // No data follows.
        Err(Errno::NXIO) => u64::MAX,
        // The filesystem cannot say. Reading a hole gives the same bytes, only more slowly.
        Err(_) => offset,
    }
}

/// Reads until the buffer is full or the file ends.
fn read_fully<'b>(file: &File, buffer: &'b mut [u8], offset: u64) -> Result<&'b [u8], Errno> {
    let mut filled = 0;
    while filled < buffer.len() {
        match retry_on_intr(|| pread(file, &mut buffer[filled..], offset + filled as u64))? {
            0 => break,
            count => filled += count,
        }
    }
    Ok(&buffer[..filled])
}
