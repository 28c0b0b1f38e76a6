//! Reading a file at any offset, without ever holding all of it.

use std::io::{self, BufRead, Read};
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use bytes::{Buf, Bytes};

use super::entry::FileRef;
use super::file_page::{FilePage, MAX_CHUNK, Piece};
use super::id::FileId;
use super::object_kind::ObjectKind;
use super::source::{Object, Source};
use super::stack::with_stack;
use crate::error::{Error, Result};

/// How much a stream reads at a time.
const STREAM_BUFFER_BYTES: usize = 1 << 20;

/// What a [`FileRef`] names.
pub(crate) enum FileObject {
    Chunk(Bytes),
    Page(Arc<FilePage>),
}

impl FileObject {
    pub fn decode(object: Object, id: FileId) -> Result<Self> {
        if object.kind == ObjectKind::Chunk {
            return Ok(Self::Chunk(object.payload));
        }
        Ok(Self::Page(Arc::new(object.decode(ObjectKind::FilePage, id.0)?)))
    }
}

/// What `lseek` looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SeekTarget {
    Data,
    Hole,
}

impl FileRef {
    /// The file with no bytes. It is read without its chunk being stored.
    pub fn empty() -> Self {
        Self { id: FileId(ObjectKind::Chunk.id_of(&[])), size: 0, holes: 0 }
    }

    /// Up to `len` bytes from `offset`; fewer only at the end of the file.
    pub fn read(self, source: &dyn Source, offset: u64, len: usize) -> Result<Bytes> {
        let range = offset.min(self.size)..offset.saturating_add(len as u64).min(self.size);
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        // A file of one chunk is shared with the cache, not copied.
        if self.size <= MAX_CHUNK as u64
            && let FileObject::Chunk(chunk) = self.load(source)?
        {
            return Ok(chunk.slice(range.start as usize..range.end as usize));
        }
        let mut out = Vec::with_capacity((range.end - range.start) as usize);
        self.append_to(&mut out, source, range)?;
        Ok(out.into())
    }

    /// Appends the bytes in `range`, which must lie inside the file.
    pub fn append_to(
        self,
        out: &mut Vec<u8>,
        source: &dyn Source,
        range: Range<u64>,
    ) -> Result<()> {
        // The visitor never breaks, so the flow that comes back says nothing.
        let _flow = self.visit(source, 0, &range, &mut |at, piece| {
            let from = range.start.saturating_sub(at);
            let to = piece.size().min(range.end - at);
            match piece {
                Piece::Hole(_) => out.resize(out.len() + (to - from) as usize, 0),
                Piece::Data(data) => {
                    out.extend_from_slice(&data.chunk(source)?[from as usize..to as usize]);
                }
            }
            Ok(ControlFlow::<()>::Continue(()))
        })?;
        Ok(())
    }

    /// The file as a stream.
    pub fn reader(self, source: &dyn Source) -> impl BufRead {
        FileStream { file: self, source, offset: 0, buffer: Bytes::new() }
    }

    /// The first offset in `range` that is in a hole, or in data.
    pub fn seek(
        self,
        source: &dyn Source,
        range: Range<u64>,
        target: SeekTarget,
    ) -> Result<Option<u64>> {
        if self.holes == 0 {
            let has_data = range.start < range.end.min(self.size);
            return Ok((has_data && target == SeekTarget::Data).then_some(range.start));
        }
        let found = self.visit(source, 0, &range, &mut |at, piece| {
            let is_hole = matches!(piece, Piece::Hole(_));
            if is_hole == (target == SeekTarget::Hole) {
                return Ok(ControlFlow::Break(at.max(range.start)));
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(found.break_value())
    }

    /// The first run of data at or after `offset`, so that a copy can skip the holes.
    pub fn data_from(self, source: &dyn Source, offset: u64) -> Result<Option<Range<u64>>> {
        let Some(start) = self.seek(source, offset..self.size, SeekTarget::Data)? else {
            return Ok(None);
        };
        let end = self.seek(source, start..self.size, SeekTarget::Hole)?.unwrap_or(self.size);
        Ok(Some(start..end))
    }

    /// Shows each chunk and hole that overlaps `range`, with its offset. This part begins at `at`.
    fn visit<B>(
        self,
        source: &dyn Source,
        mut at: u64,
        range: &Range<u64>,
        visitor: &mut impl FnMut(u64, Piece) -> Result<ControlFlow<B>>,
    ) -> Result<ControlFlow<B>> {
        if range.is_empty() {
            return Ok(ControlFlow::Continue(()));
        }
        let FileObject::Page(page) = self.load(source)? else {
            return visitor(at, Piece::Data(self));
        };
        for &piece in &page.pieces {
            if at < range.end && at + piece.size() > range.start {
                let flow = match piece {
                    Piece::Data(child) if page.level > 0 => {
                        with_stack(|| child.visit(source, at, range, visitor))?
                    }
                    _ => visitor(at, piece)?,
                };
                if flow.is_break() {
                    return Ok(flow);
                }
            }
            at += piece.size();
        }
        Ok(ControlFlow::Continue(()))
    }

    fn chunk(self, source: &dyn Source) -> Result<Bytes> {
        match self.load(source)? {
            FileObject::Chunk(chunk) => Ok(chunk),
            FileObject::Page(_) => Err(Error::damage(format!("object {} is not a chunk", self.id))),
        }
    }

    /// Reads the object, and checks that it has the size that this claims. Callers slice by that.
    pub(super) fn load(self, source: &dyn Source) -> Result<FileObject> {
        let loaded = source.file_object(self.id)?;
        let size = match &loaded {
            FileObject::Chunk(chunk) => Some(chunk.len() as u64),
            FileObject::Page(page) => page.size(),
        };
        if size != Some(self.size) {
            return Err(Error::damage(format!(
                "object {} is not {} bytes long",
                self.id, self.size
            )));
        }
        Ok(loaded)
    }
}

struct FileStream<'a> {
    file: FileRef,
    source: &'a dyn Source,
    /// Where the bytes after `buffer` begin.
    offset: u64,
    buffer: Bytes,
}

impl BufRead for FileStream<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.buffer.is_empty() {
            self.buffer = self.file.read(self.source, self.offset, STREAM_BUFFER_BYTES)?;
            self.offset += self.buffer.len() as u64;
        }
        Ok(&self.buffer)
    }

    fn consume(&mut self, amount: usize) {
        self.buffer.advance(amount);
    }
}

impl Read for FileStream<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(out)?;
        self.consume(count);
        Ok(count)
    }
}
