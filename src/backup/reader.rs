//! Reading one source file into the store, while others may be changing it.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::fd::BorrowedFd;

use rustix::fs::{FileType, SeekFrom, fstatfs, readlinkat, seek};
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
/// How far a file is read past the size that it reports. Some in /proc have no end.
const MAX_UNREPORTED_BYTES: u64 = 64 << 20;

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
    /// Holes are not counted.
    pub bytes_read: u64,
}

impl<'a> SourceReader<'a> {
    pub fn new(sink: &'a dyn Sink, progress: &'a dyn Progress) -> Self {
        Self { sink, progress, buffer: vec![0; BUFFER_BYTES], bytes_read: 0 }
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
        self.read_regular(&HeldFile::open(dir, name).map_err(ReadFailure::Source)?)
    }

    /// Stores all that `stream` gives.
    pub fn read_stream(&mut self, stream: &mut dyn Read) -> Result<FileRef> {
        write_spans(self.sink, |add| {
            loop {
                let count = stream.read(&mut self.buffer)?;
                if count == 0 {
                    return Ok(());
                }
                add(Span::Bytes(&self.buffer[..count]))?;
                self.bytes_read += count as u64;
                self.progress.advance(count as u64)?;
            }
        })
    }

    pub fn read_regular(&mut self, held: &HeldFile) -> Result<FileReading, ReadFailure> {
        let mut attempts = 0;
        loop {
            let mut reading = self.read_once(held, FileType::RegularFile)?;
            let after = FileStat::of(held).map_err(ReadFailure::Source)?;
            let reported = after.size();
            let size = reading.entry.content.size();
            // The kernel makes up such a file at each reading, and its metadata says nothing of that.
            let is_generated = (size != reported || size == 0) && has_no_disk(held);
            reading.is_racy |= is_generated || size != reported;
            if size >= reported.saturating_add(MAX_UNREPORTED_BYTES) {
                let flaw = "it goes on for 64 MiB past its size; only that much is stored";
                return Ok(FileReading { flaw: Some(Error::failed(flaw)), ..reading });
            }
            if after.fingerprint() == reading.stat.fingerprint()
                && (size >= reported || is_generated)
            {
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

    /// Stores all that the file gives, which should be `size` bytes.
    fn store_data(&mut self, file: &File, size: u64) -> Result<FileRef, ReadFailure> {
        // Most files end here, with one read and no search for holes.
        if size < BUFFER_BYTES as u64
            && retry_on_intr(|| pread(file, &mut self.buffer[..], 0))? as u64 == size
        {
            self.bytes_read += size;
            self.progress.advance(size).map_err(ReadFailure::Fatal)?;
            return write_bytes(self.sink, &self.buffer[..size as usize])
                .map_err(ReadFailure::Fatal);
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
        while at < size.saturating_add(MAX_UNREPORTED_BYTES) {
            // A generated file that is asked for its holes may claim to have no data.
            let may_have_holes = size >= BUFFER_BYTES as u64 && at < size;
            let data_start = if may_have_holes { next_data(file, at).min(size) } else { at };
            let hole = data_start - at;
            // No offset goes past this.
            let wanted = (i64::MAX as u64).saturating_sub(data_start).min(BUFFER_BYTES as u64);
            let bytes = read_fully(file, &mut self.buffer[..wanted as usize], data_start)?;
            let length = hole + bytes.len() as u64;
            add(Span::Zeros(hole)).map_err(ReadFailure::Fatal)?;
            add(Span::Bytes(bytes)).map_err(ReadFailure::Fatal)?;
            self.bytes_read += bytes.len() as u64;
            self.progress.advance(length).map_err(ReadFailure::Fatal)?;
            if bytes.len() < BUFFER_BYTES {
                break;
            }
            at += length;
        }
        Ok(())
    }
}

/// Whether the file is on a filesystem such as /proc or /sys.
fn has_no_disk(file: &HeldFile) -> bool {
    fstatfs(file).is_ok_and(|filesystem| filesystem.f_blocks == 0)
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
