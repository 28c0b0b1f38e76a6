//! Reading one source file into the store, while others may be changing it.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::BorrowedFd;

use rustix::fs::{FileType, SeekFrom, readlinkat, seek};
use rustix::io::{Errno, pread, retry_on_intr};

use super::handle::Handle;
use super::stat::Stat;
use crate::error::{Error, Result};
use crate::object::{Content, DirRef, Entry, FileRef, Sink, Span, Time, write_bytes, write_spans};
use crate::progress::Progress;

const ATTEMPTS: usize = 3;
const BUFFER_BYTES: usize = 1 << 20;

/// One file as it was read. A directory's entry is that of an empty one.
pub(super) struct Reading {
    pub entry: Entry,
    pub stat: Stat,
    /// Whether any later change is sure to show in its fingerprint.
    pub is_settled: bool,
    /// Why the entry may not be true to the file.
    pub flaw: Option<Error>,
}

pub(super) enum Failure {
    /// This file cannot be read. The snapshot goes on.
    Source(Error),
    /// The store failed, or the user has gone.
    Fatal(Error),
}

impl Failure {
    pub fn replaced() -> Self {
        Self::Source(Error::failed("it was replaced during the snapshot"))
    }
}

pub(super) struct Reader<'a> {
    sink: &'a dyn Sink,
    progress: &'a dyn Progress,
    buffer: Vec<u8>,
}

impl<'a> Reader<'a> {
    pub fn new(sink: &'a dyn Sink, progress: &'a dyn Progress) -> Self {
        Self { sink, progress, buffer: vec![0; BUFFER_BYTES] }
    }

    /// Reads `name`, which was listed as a `kind`, until it has held still for one whole reading.
    pub fn read(
        &mut self,
        dir: BorrowedFd,
        name: &OsStr,
        kind: FileType,
    ) -> Result<Reading, Failure> {
        let open = if kind == FileType::RegularFile { Handle::open } else { Handle::hold };
        let handle = open(dir, name).map_err(Failure::Source)?;
        let mut attempts = 0;
        loop {
            let mut reading = self.read_once(&handle, kind)?;
            if kind != FileType::RegularFile {
                return Ok(reading);
            }
            let after = Stat::of(&handle).map_err(Failure::Source)?;
            if after.fingerprint() == reading.stat.fingerprint()
                && after.size() == reading.entry.content.size()
            {
                return Ok(reading);
            }
            attempts += 1;
            if attempts == ATTEMPTS {
                let flaw = "it kept changing while it was read; the last reading is stored";
                reading.flaw = Some(Error::failed(flaw));
                return Ok(reading);
            }
        }
    }

    fn read_once(&mut self, handle: &Handle, kind: FileType) -> Result<Reading, Failure> {
        let refuse = |why| Failure::Source(Error::failed(why));
        let (started, stat) = (Time::now(), Stat::of(handle).map_err(Failure::Source)?);
        let content = match stat.kind() {
            found if found != kind => return Err(Failure::replaced()),
            FileType::RegularFile => Content::File(self.data(&handle.file, stat.size())?),
            FileType::Directory => Content::Dir(DirRef::empty()),
            FileType::Symlink => Content::symlink(readlinkat(handle, "", [])?.as_bytes())
                .ok_or_else(|| refuse("its target is empty or too long"))?,
            FileType::Fifo => Content::Fifo,
            FileType::Socket => Content::Socket,
            FileType::CharacterDevice => Content::CharDevice(stat.special_device()),
            FileType::BlockDevice => Content::BlockDevice(stat.special_device()),
            FileType::Unknown => return Err(refuse("it is of an unknown kind")),
        };
        let xattrs = handle.xattrs();
        let flaw = xattrs.as_ref().err().cloned();
        let entry = Entry { attrs: stat.attrs(xattrs.unwrap_or_default()), content, link: None };
        Ok(Reading { entry, is_settled: stat.is_settled_by(started), stat, flaw })
    }

    /// Stores the first `size` bytes, or all that there are if the file has shrunk.
    fn data(&mut self, file: &File, size: u64) -> Result<FileRef, Failure> {
        if size <= BUFFER_BYTES as u64 {
            let bytes = fill(file, &mut self.buffer[..size as usize], 0)?;
            self.progress.advance(size).map_err(Failure::Fatal)?;
            return write_bytes(self.sink, bytes).map_err(Failure::Fatal);
        }
        let mut unreadable = None;
        let stored = write_spans(self.sink, |add| {
            self.add_spans(file, size, add).map_err(|failure| match failure {
                Failure::Source(error) => unreadable.insert(error).clone(),
                Failure::Fatal(error) => error,
            })
        });
        stored.map_err(|error| unreadable.map_or(Failure::Fatal(error), Failure::Source))
    }

    fn add_spans(
        &mut self,
        file: &File,
        size: u64,
        add: &mut dyn FnMut(Span) -> Result<()>,
    ) -> Result<(), Failure> {
        let mut at = 0;
        while at < size {
            let hole = next_data(file, at).min(size) - at;
            let wanted = (size - at - hole).min(BUFFER_BYTES as u64) as usize;
            let bytes = fill(file, &mut self.buffer[..wanted], at + hole)?;
            let length = hole + bytes.len() as u64;
            add(Span::Zeros(hole))
                .and_then(|()| add(Span::Bytes(bytes)))
                .and_then(|()| self.progress.advance(length))
                .map_err(Failure::Fatal)?;
            if bytes.len() < wanted {
                break;
            }
            at += length;
        }
        Ok(())
    }
}

/// Where the hole at `offset` ends. A filesystem that cannot say has no holes.
fn next_data(file: &File, offset: u64) -> u64 {
    match seek(file, SeekFrom::Data(offset)) {
        Ok(start) => start.max(offset),
        Err(Errno::NXIO) => u64::MAX,
        Err(_) => offset,
    }
}

/// Reads until the buffer is full or the file ends.
fn fill<'b>(file: &File, buffer: &'b mut [u8], offset: u64) -> Result<&'b [u8], Errno> {
    let mut filled = 0;
    while filled < buffer.len() {
        match retry_on_intr(|| pread(file, &mut buffer[filled..], offset + filled as u64))? {
            0 => break,
            count => filled += count,
        }
    }
    Ok(&buffer[..filled])
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Source(errno.into())
    }
}
