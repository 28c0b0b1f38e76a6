//! Reading a file at any offset, without ever holding all of it.

use std::io;
use std::ops::{ControlFlow, Range};

use bytes::Bytes;

use super::file_page::Piece;
use super::{FileId, FilePage, FileRef, ObjectKind, Source, with_stack};
use crate::error::{Error, Result};

/// What a [`FileRef`] names.
pub(super) enum Part {
    Chunk(Bytes),
    Page(FilePage),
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
        if self.size <= super::chunker::MAX_CHUNK as u64
            && let Part::Chunk(chunk) = self.load(source)?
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
        let visited = self.visit(source, 0, &range, &mut |at, piece| {
            let from = range.start.saturating_sub(at);
            let to = piece.size().min(range.end - at);
            match piece {
                Piece::Hole(_) => out.resize(out.len() + (to - from) as usize, 0),
                Piece::Data(data) => {
                    out.extend_from_slice(&data.chunk(source)?[from as usize..to as usize]);
                }
            }
            Ok(ControlFlow::<()>::Continue(()))
        });
        visited.map(|_| ())
    }

    /// The file as a stream.
    pub fn reader(self, source: &dyn Source) -> impl io::BufRead {
        Reader { file: self, source, offset: 0, buffer: Bytes::new() }
    }

    /// The first offset in `range` that is in a hole if `hole`, and in data if not.
    pub fn seek(self, source: &dyn Source, range: Range<u64>, hole: bool) -> Result<Option<u64>> {
        if self.holes == 0 {
            return Ok((!hole && range.start < range.end.min(self.size)).then_some(range.start));
        }
        let found = self.visit(source, 0, &range, &mut |at, piece| {
            let wanted = matches!(piece, Piece::Hole(_)) == hole;
            Ok(if wanted {
                ControlFlow::Break(at.max(range.start))
            } else {
                ControlFlow::Continue(())
            })
        });
        Ok(found?.break_value())
    }

    /// The first run of data at or after `offset`, so that a copy can skip the holes.
    pub fn data_from(self, source: &dyn Source, offset: u64) -> Result<Option<Range<u64>>> {
        let Some(start) = self.seek(source, offset..self.size, false)? else { return Ok(None) };
        Ok(Some(start..self.seek(source, start..self.size, true)?.unwrap_or(self.size)))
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
        let Part::Page(page) = self.load(source)? else { return visitor(at, Piece::Data(self)) };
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
            Part::Chunk(chunk) => Ok(chunk),
            Part::Page(_) => Err(Error::damage(format!("object {} is not a chunk", self.id))),
        }
    }

    pub(super) fn load(self, source: &dyn Source) -> Result<Part> {
        let object = source.object(self.id.0)?;
        let (size, part) = if object.kind == ObjectKind::Chunk {
            (Some(object.payload.len() as u64), Part::Chunk(object.payload))
        } else {
            let page: FilePage = object.decode(ObjectKind::FilePage, self.id.0)?;
            (page.size(), Part::Page(page))
        };
        if size != Some(self.size) {
            return Err(Error::damage(format!(
                "object {} is not {} bytes long",
                self.id, self.size
            )));
        }
        Ok(part)
    }
}

struct Reader<'a> {
    file: FileRef,
    source: &'a dyn Source,
    /// Where the bytes after `buffer` begin.
    offset: u64,
    buffer: Bytes,
}

impl io::BufRead for Reader<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.buffer.is_empty() {
            self.buffer = self.file.read(self.source, self.offset, 1 << 20)?;
            self.offset += self.buffer.len() as u64;
        }
        Ok(&self.buffer)
    }

    fn consume(&mut self, amount: usize) {
        bytes::Buf::advance(&mut self.buffer, amount);
    }
}

impl io::Read for Reader<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = io::BufRead::fill_buf(self)?.read(out)?;
        io::BufRead::consume(self, count);
        Ok(count)
    }
}
