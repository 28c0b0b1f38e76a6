//! The lines and data blocks of a stream, and where in it they are.
//!
//! No size that a stream claims is allocated in advance, and a counted file is never held whole.

use std::io::{self, BufRead, Read};

use bytes::Bytes;

use crate::error::{Error, Result};
use crate::git::format::object::{GitHasher, GitKind};
use crate::object::{FileRef, Id, MAX_OBJECT, Sink, Span, quote, write_bytes, write_spans};
use crate::progress::Progress;

const MAX_LINE_BYTES: usize = 1 << 20;
/// The most that a message, or a block that ends with a delimiter, may hold.
const MAX_IN_MEMORY_BYTES: usize = MAX_OBJECT;
/// How much of the stream an error shows. Binary data takes four times the room once it is quoted.
const TEXT_EXCERPT_BYTES: usize = 80;
const BINARY_EXCERPT_BYTES: usize = 16;

/// A file that has been stored, with the id that it has in Git.
#[derive(Clone, Copy)]
pub(super) struct StoredBlob {
    pub file: FileRef,
    pub git_id: Id,
}

pub(super) struct StreamInput<'a> {
    reader: &'a mut dyn BufRead,
    progress: &'a dyn Progress,
    /// A line that was looked at and not taken.
    peeked: Option<Bytes>,
    /// How many bytes have been read.
    offset: u64,
    line_start: u64,
}

enum StreamData {
    /// `data SIZE`, whose bytes are still to be read.
    Counted(u64),
    /// `data <<DELIMITER`, with its bytes.
    Delimited(Vec<u8>),
}

impl<'a> StreamInput<'a> {
    pub fn new(reader: &'a mut dyn BufRead, progress: &'a dyn Progress) -> Self {
        Self { reader, progress, peeked: None, offset: 0, line_start: 0 }
    }

    /// The offset of the last line that was looked at.
    pub fn line_start(&self) -> u64 {
        self.line_start
    }

    /// The next line that is not a comment, without its newline.
    pub fn next_line(&mut self) -> Result<Option<Bytes>> {
        if let Some(line) = self.peeked.take() {
            return Ok(Some(line));
        }
        loop {
            self.line_start = self.offset;
            let Some(line) = self.raw_line()? else { return Ok(None) };
            if !line.starts_with(b"#") {
                return Ok(Some(line.into()));
            }
        }
    }

    pub fn peek(&mut self) -> Result<Option<&Bytes>> {
        self.peeked = self.next_line()?;
        Ok(self.peeked.as_ref())
    }

    /// The rest of the next line if it starts with `prefix`. Otherwise the line stays.
    pub fn take(&mut self, prefix: &str) -> Result<Option<Bytes>> {
        self.peek()?;
        let line = self.peeked.take_if(|line| line.starts_with(prefix.as_bytes()));
        Ok(line.map(|line| line.slice(prefix.len()..)))
    }

    /// The rest of the next line, which must start with `prefix`.
    pub fn require(&mut self, prefix: &str) -> Result<Bytes> {
        if let Some(rest) = self.take(prefix)? {
            return Ok(rest);
        }
        let expected = prefix.trim();
        Err(match &self.peeked {
            Some(line) => Error::failed(format!("expected `{expected}`, not {}", excerpt(line))),
            None => truncated(&format!("before `{expected}`")),
        })
    }

    /// Reads a data block that is text, such as a message.
    pub fn read_text(&mut self) -> Result<Bytes> {
        let size = match self.begin_block()? {
            StreamData::Delimited(text) => return Ok(text.into()),
            StreamData::Counted(size) => size,
        };
        if size > MAX_IN_MEMORY_BYTES as u64 {
            return Err(too_long("a message", MAX_IN_MEMORY_BYTES));
        }
        let mut text = Vec::new();
        self.read_counted(size, &mut |part| {
            text.extend_from_slice(part);
            Ok(())
        })?;
        Ok(text.into())
    }

    /// Reads a data block that is a file. It goes to `sink` as it is read.
    pub fn store_blob(&mut self, sink: &dyn Sink) -> Result<StoredBlob> {
        match self.begin_block()? {
            StreamData::Delimited(body) => {
                let file = write_bytes(sink, &body)?;
                Ok(StoredBlob { file, git_id: GitKind::Blob.id_of(&body) })
            }
            StreamData::Counted(size) => {
                let mut hasher = GitHasher::new(GitKind::Blob, size);
                let file = write_spans(sink, |add| {
                    self.read_counted(size, &mut |part| {
                        hasher.update(part);
                        add(Span::Bytes(part))
                    })
                })?;
                Ok(StoredBlob { file, git_id: hasher.finish() })
            }
        }
    }

    fn begin_block(&mut self) -> Result<StreamData> {
        let header = self.require("data ")?;
        match header.strip_prefix(b"<<") {
            Some(delimiter) => self.read_delimited(delimiter).map(StreamData::Delimited),
            None => parse_number(&header).map(StreamData::Counted),
        }
    }

    fn read_delimited(&mut self, delimiter: &[u8]) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        while body.len() <= MAX_IN_MEMORY_BYTES {
            let line = self.raw_line()?.ok_or_else(|| truncated("inside a data block"))?;
            if line == delimiter {
                self.skip_optional_newline()?;
                return Ok(body);
            }
            body.extend(line);
            body.push(b'\n');
        }
        Err(too_long("a block with a delimiter", MAX_IN_MEMORY_BYTES))
    }

    /// Passes the next `size` bytes to `take`, in parts straight from the reader's buffer.
    fn read_counted(&mut self, size: u64, take: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut left = size;
        while left > 0 {
            let available = fill_buffer(self.reader)?;
            let length = left.min(available.len() as u64) as usize;
            if length == 0 {
                return Err(truncated(&format!("{} bytes into a block of {size}", size - left)));
            }
            take(&available[..length])?;
            self.reader.consume(length);
            self.count_read(length)?;
            left -= length as u64;
        }
        self.skip_optional_newline()
    }

    fn skip_optional_newline(&mut self) -> Result<()> {
        let length = usize::from(fill_buffer(self.reader)?.starts_with(b"\n"));
        self.reader.consume(length);
        self.count_read(length)
    }

    /// The next line, even if it is a comment, without its newline.
    fn raw_line(&mut self) -> Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        let length = self.reader.take(MAX_LINE_BYTES as u64 + 1).read_until(b'\n', &mut line)?;
        self.count_read(length)?;
        match line.pop() {
            None => Ok(None),
            Some(b'\n') => Ok(Some(line)),
            Some(_) if length > MAX_LINE_BYTES => Err(too_long("a line", MAX_LINE_BYTES)),
            Some(_) => Err(truncated("inside a line")),
        }
    }

    fn count_read(&mut self, length: usize) -> Result<()> {
        self.offset += length as u64;
        self.progress.advance(length as u64)
    }
}

/// `fill_buf`, tried again after a signal.
fn fill_buffer(reader: &mut dyn BufRead) -> io::Result<&[u8]> {
    // The borrow checker lets no buffer be returned from inside the loop, so it is asked for once
    // more. After any other error, that is a second try, and its outcome is the one that counts.
    while reader.fill_buf().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted) {}
    reader.fill_buf()
}

/// Reads decimal digits, with no sign.
pub(super) fn parse_number(digits: &[u8]) -> Result<u64> {
    if let Ok(text) = str::from_utf8(digits)
        && !text.starts_with('+')
        && let Ok(number) = text.parse()
    {
        return Ok(number);
    }
    Err(Error::failed(format!("{} is not a number", excerpt(digits))))
}

/// The start of some text from the stream, fit for an error message.
pub(super) fn excerpt(text: &[u8]) -> String {
    let shown = if text.contains(&0) { BINARY_EXCERPT_BYTES } else { TEXT_EXCERPT_BYTES };
    let more = if text.len() > shown { "…" } else { "" };
    format!("`{}{more}`", quote(&text[..text.len().min(shown)]))
}

pub(super) fn truncated(place: &str) -> Error {
    Error::failed(format!("the stream is truncated: it ends {place}"))
        .with_hint("no branch or tag has moved; import the whole stream again")
}

fn too_long(what: &str, limit_bytes: usize) -> Error {
    Error::failed(format!("{what} is over the limit of {} MiB", limit_bytes >> 20))
}
