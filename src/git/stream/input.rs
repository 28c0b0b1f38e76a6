//! The lines and data blocks of a stream, and where in it they are.

use std::io::{self, BufRead, Read, Write};

use bytes::Bytes;

use crate::error::{Error, Result};
use crate::git::{GitHasher, GitKind};
use crate::object::{FileRef, Id, MAX_OBJECT, Sink, Span, quote, write_bytes, write_spans};
use crate::progress::Progress;

const MAX_LINE: usize = 1 << 20;
/// The most that a message, or a block that ends with a delimiter, may hold.
const MAX_HELD: usize = MAX_OBJECT;

/// A file that has been stored, with the id that it has in Git.
#[derive(Clone, Copy)]
pub(super) struct Blob {
    pub file: FileRef,
    pub git_id: Id,
}

pub(super) struct Input<'a> {
    reader: &'a mut dyn BufRead,
    progress: &'a dyn Progress,
    /// A line that was looked at and not taken.
    ahead: Option<Bytes>,
    offset: u64,
    /// Where the last line that was looked at begins.
    pub line_start: u64,
}

enum Block {
    Counted(u64),
    Delimited(Vec<u8>),
}

impl<'a> Input<'a> {
    pub fn new(reader: &'a mut dyn BufRead, progress: &'a dyn Progress) -> Self {
        Self { reader, progress, ahead: None, offset: 0, line_start: 0 }
    }

    /// The next line that is not a comment, without its newline.
    pub fn line(&mut self) -> Result<Option<Bytes>> {
        if let Some(line) = self.ahead.take() {
            return Ok(Some(line));
        }
        loop {
            self.line_start = self.offset;
            match self.raw_line()? {
                Some(line) if line.starts_with(b"#") => {}
                line => return Ok(line.map(Bytes::from)),
            }
        }
    }

    pub fn peek(&mut self) -> Result<Option<&Bytes>> {
        self.ahead = self.line()?;
        Ok(self.ahead.as_ref())
    }

    /// The rest of the next line if it starts with `prefix`. Otherwise the line stays.
    pub fn take(&mut self, prefix: &str) -> Result<Option<Bytes>> {
        self.peek()?;
        let line = self.ahead.take_if(|line| line.starts_with(prefix.as_bytes()));
        Ok(line.map(|line| line.slice(prefix.len()..)))
    }

    pub fn require(&mut self, prefix: &str) -> Result<Bytes> {
        self.take(prefix)?.ok_or_else(|| match &self.ahead {
            Some(line) => {
                Error::failed(format!("expected `{}`, not {}", prefix.trim(), excerpt(line)))
            }
            None => truncated(&format!("before `{}`", prefix.trim())),
        })
    }

    /// A data block that is text, such as a message.
    pub fn text(&mut self) -> Result<Bytes> {
        match self.block()? {
            Block::Delimited(text) => Ok(text.into()),
            Block::Counted(size) if size > MAX_HELD as u64 => Err(too_long("a message", MAX_HELD)),
            Block::Counted(size) => {
                let mut text = Vec::new();
                self.counted(size, &mut |part| Ok(text.write_all(part)?))?;
                Ok(text.into())
            }
        }
    }

    /// A data block that is a file. It goes to `sink` as it is read.
    pub fn blob(&mut self, sink: &dyn Sink) -> Result<Blob> {
        match self.block()? {
            Block::Delimited(body) => {
                Ok(Blob { file: write_bytes(sink, &body)?, git_id: GitKind::Blob.id_of(&body) })
            }
            Block::Counted(size) => {
                let mut hasher = GitHasher::new(GitKind::Blob, size);
                let file = write_spans(sink, |add| {
                    self.counted(size, &mut |part| {
                        hasher.update(part);
                        add(Span::Bytes(part))
                    })
                })?;
                Ok(Blob { file, git_id: hasher.finish() })
            }
        }
    }

    fn block(&mut self) -> Result<Block> {
        let header = self.require("data ")?;
        let Some(delimiter) = header.strip_prefix(b"<<") else {
            return number(&header).map(Block::Counted);
        };
        let mut body = Vec::new();
        while body.len() <= MAX_HELD {
            let line = self.raw_line()?.ok_or_else(|| truncated("inside a data block"))?;
            if line == delimiter {
                return self.skip_newline().map(|()| Block::Delimited(body));
            }
            body.extend(line);
            body.push(b'\n');
        }
        Err(too_long("a block with a delimiter", MAX_HELD))
    }

    fn counted(&mut self, size: u64, take: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut left = size;
        while left > 0 {
            let available = fill(self.reader)?;
            let length = available.len().min(usize::try_from(left).unwrap_or(usize::MAX));
            if length == 0 {
                return Err(truncated(&format!("{} bytes into a block of {size}", size - left)));
            }
            take(&available[..length])?;
            self.reader.consume(length);
            self.passed(length)?;
            left -= length as u64;
        }
        self.skip_newline()
    }

    fn skip_newline(&mut self) -> Result<()> {
        let length = usize::from(fill(self.reader)?.starts_with(b"\n"));
        self.reader.consume(length);
        self.passed(length)
    }

    fn raw_line(&mut self) -> Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        let length = self.reader.take(MAX_LINE as u64 + 1).read_until(b'\n', &mut line)?;
        self.passed(length)?;
        match line.pop() {
            None => Ok(None),
            Some(b'\n') => Ok(Some(line)),
            Some(_) if length > MAX_LINE => Err(too_long("a line", MAX_LINE)),
            Some(_) => Err(truncated("inside a line")),
        }
    }

    fn passed(&mut self, length: usize) -> Result<()> {
        self.offset += length as u64;
        self.progress.advance(length as u64)
    }
}

fn fill(reader: &mut dyn BufRead) -> io::Result<&[u8]> {
    while reader.fill_buf().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted) {}
    reader.fill_buf()
}

pub(super) fn number(digits: &[u8]) -> Result<u64> {
    let text = str::from_utf8(digits).ok().filter(|text| !text.starts_with('+'));
    let number = text.and_then(|text| text.parse().ok());
    number.ok_or_else(|| Error::failed(format!("{} is not a number", excerpt(digits))))
}

/// The start of some text from the stream, fit for an error message.
pub(super) fn excerpt(text: &[u8]) -> String {
    // Binary data takes four times the room once it is quoted.
    let shown = if text.contains(&0) { 16 } else { 80 };
    let more = if text.len() > shown { "…" } else { "" };
    format!("`{}{more}`", quote(&text[..text.len().min(shown)]))
}

pub(super) fn truncated(place: &str) -> Error {
    Error::failed(format!("the stream is truncated: it ends {place}"))
        .with_hint("no branch or tag has moved; import the whole stream again")
}

fn too_long(what: &str, limit: usize) -> Error {
    Error::failed(format!("{what} is over the limit of {} MiB", limit >> 20))
}
