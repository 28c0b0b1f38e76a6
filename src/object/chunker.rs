//! Cuts a file into chunks and holes, in a way that depends on its bytes alone.
//!
//! Where a piece ends is decided by the `WINDOW` bytes from its start. So once the cuts of an
//! edited file fall in step with those of the old one, the old pieces are reused unread.

use std::ops::Range;

use fastcdc::v2020;

use super::codec::malformed;
use super::entry::FileRef;
use super::file::FileObject;
use super::file_page::{FilePage, MAX_CHUNK, Piece};
use super::id::FileId;
use super::object_kind::ObjectKind;
use super::pager::Pager;
use super::source::Sink;
use super::stack::with_stack;
use crate::error::Result;

// All are in bytes. The first three are part of the format: other values would give other ids.
const MIN_CHUNK: usize = 16 << 10;
const AVERAGE_CHUNK: usize = 32 << 10;
/// A run of this many zeros or more is a hole, whether or not it was written as one.
const MIN_HOLE: usize = 16 << 10;
/// Enough to see the longest chunk, and whether a hole starts inside it.
const WINDOW: usize = MAX_CHUNK + MIN_HOLE;
/// How much input is gathered before it is cut.
const BATCH: usize = 8 * MAX_CHUNK;

/// A stretch of a file that is being stored.
pub(crate) enum Span<'a> {
    Bytes(&'a [u8]),
    Zeros(u64),
    /// Part of a stored file. Its chunks are shared, and only those near the ends are read.
    Stored(FileRef, Range<u64>),
}

/// Stores a file that is held in memory.
pub(crate) fn write_bytes(sink: &dyn Sink, bytes: &[u8]) -> Result<FileRef> {
    if bytes.len() <= MAX_CHUNK {
        return put_chunk(sink, bytes);
    }
    write_spans(sink, |add| add(Span::Bytes(bytes)))
}

/// Stores the file that is made of the spans which `produce` adds, in order.
pub(crate) fn write_spans(
    sink: &dyn Sink,
    produce: impl FnOnce(&mut dyn FnMut(Span) -> Result<()>) -> Result<()>,
) -> Result<FileRef> {
    let mut chunker =
        Chunker { sink, pager: Pager::new(sink), uncut: Vec::new(), hole: 0, size: 0 };
    produce(&mut |span| match span {
        Span::Bytes(bytes) => {
            for batch in bytes.chunks(BATCH) {
                chunker.add_bytes(batch)?;
            }
            Ok(())
        }
        Span::Zeros(count) => chunker.add_zeros(count),
        Span::Stored(file, range) => chunker.add_stored(file, range),
    })?;
    chunker.finish()
}

fn put_chunk(sink: &dyn Sink, bytes: &[u8]) -> Result<FileRef> {
    let id = FileId(sink.put(ObjectKind::Chunk, bytes)?);
    Ok(FileRef { id, size: bytes.len() as u64, holes: 0 })
}

struct Chunker<'a> {
    sink: &'a dyn Sink,
    pager: Pager<'a, Piece>,
    /// The bytes since the last cut.
    uncut: Vec<u8>,
    /// The length of a hole whose end has not been seen. `uncut` is empty while there is one.
    hole: u64,
    /// All the bytes added so far.
    size: u64,
}

impl Chunker<'_> {
    fn add_bytes(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.size += bytes.len() as u64;
        if self.hole > 0 {
            let zeros = leading_zeros(bytes);
            self.hole += zeros as u64;
            bytes = &bytes[zeros..];
            if !bytes.is_empty() {
                self.end_hole()?;
            }
        }
        self.uncut.extend_from_slice(bytes);
        if self.uncut.len() >= BATCH {
            self.cut(WINDOW)?;
        }
        Ok(())
    }

    fn add_zeros(&mut self, mut count: u64) -> Result<()> {
        static ZEROS: [u8; 2 * WINDOW] = [0; 2 * WINDOW];
        // The first zeros are cut like any bytes, since they may end a chunk or be too few for a
        // hole. Once a hole is open, the rest only have to be counted.
        while count > 0 && self.hole == 0 {
            let step = count.min(ZEROS.len() as u64);
            self.add_bytes(&ZEROS[..step as usize])?;
            self.cut(WINDOW)?;
            count -= step;
        }
        self.hole += count;
        self.size += count;
        Ok(())
    }

    fn add_stored(&mut self, file: FileRef, range: Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        match file.load(self.sink)? {
            FileObject::Chunk(chunk) => {
                self.add_bytes(&chunk[range.start as usize..range.end as usize])
            }
            FileObject::Page(page) => {
                let mut span = StoredSpan { file, at: range.start, end: range.end };
                self.add_page(&page, 0, &mut span)
            }
        }
    }

    /// Adds what `span` still wants of one page, which begins at the offset `start` of its file.
    fn add_page(&mut self, page: &FilePage, mut start: u64, span: &mut StoredSpan) -> Result<()> {
        for &piece in &page.pieces {
            let end = start + piece.size();
            if end > span.at && start < span.end {
                self.add_piece(piece, page.level, start, span)?;
                span.at = end.min(span.end);
            }
            start = end;
        }
        Ok(())
    }

    /// Adds what `span` wants of one piece of a page at `level`: unread, if it can be reused whole.
    fn add_piece(
        &mut self,
        piece: Piece,
        level: u8,
        start: u64,
        span: &mut StoredSpan,
    ) -> Result<()> {
        let end = start + piece.size();
        let wanted = end.min(span.end) - span.at;
        let Piece::Data(data) = piece else { return self.add_zeros(wanted) };
        // With a window of the same bytes after it, the piece would be cut the same again.
        let is_unchanged = start >= span.at && end + WINDOW as u64 <= span.end;
        if is_unchanged && self.falls_in_step(level, span)? {
            self.pager.push(level, piece)?;
            self.size += piece.size();
            return Ok(());
        }
        if level == 0 {
            let bytes = data.read(self.sink, span.at - start, wanted as usize)?;
            return self.add_bytes(&bytes);
        }
        match data.load(self.sink)? {
            FileObject::Page(page) if page.level + 1 == level => {
                with_stack(|| self.add_page(&page, start, span))
            }
            _ => Err(malformed("a misplaced page")),
        }
    }

    /// Cuts what is uncut, looking ahead into the stored file, and says whether a cut falls
    /// exactly at `span.at` with no page below `level` left open.
    fn falls_in_step(&mut self, level: u8, span: &StoredSpan) -> Result<bool> {
        if self.hole > 0 {
            // If the stored bytes start with a zero, the open hole runs on into them.
            if span.file.read(self.sink, span.at, 1)?.first() == Some(&0) {
                return Ok(false);
            }
            self.end_hole()?;
        }
        if !self.uncut.is_empty() {
            // The window is borrowed only to find the cuts, and is taken off again below.
            let own = self.uncut.len();
            span.file.append_to(&mut self.uncut, self.sink, span.at..span.at + WINDOW as u64)?;
            let mut done = 0;
            while done < own {
                let cut = next_cut(&self.uncut[done..]);
                if done + cut.length > own {
                    break;
                }
                self.emit(done, cut)?;
                done += cut.length;
            }
            self.uncut.truncate(own);
            self.uncut.drain(..done);
        }
        Ok(self.uncut.is_empty() && self.pager.is_between_pages(level))
    }

    /// Cuts pieces for as long as `lookahead` bytes are at hand.
    fn cut(&mut self, lookahead: usize) -> Result<()> {
        let mut done = 0;
        while self.uncut.len() - done >= lookahead {
            let cut = next_cut(&self.uncut[done..]);
            if cut.is_hole && done + cut.length == self.uncut.len() {
                // More zeros may follow, so the hole stays open.
                self.hole = cut.length as u64;
            } else {
                self.emit(done, cut)?;
            }
            done += cut.length;
        }
        self.uncut.drain(..done);
        Ok(())
    }

    /// Adds the piece that begins at `start` in `uncut` to the file's pages.
    fn emit(&mut self, start: usize, cut: Cut) -> Result<()> {
        let piece = if cut.is_hole {
            Piece::Hole(cut.length as u64)
        } else {
            Piece::Data(put_chunk(self.sink, &self.uncut[start..start + cut.length])?)
        };
        self.pager.push(0, piece)
    }

    fn end_hole(&mut self) -> Result<()> {
        match std::mem::take(&mut self.hole) {
            0 => Ok(()),
            size => self.pager.push(0, Piece::Hole(size)),
        }
    }

    fn finish(mut self) -> Result<FileRef> {
        // Nothing is cut or reused before a window has been seen, so a small file is all here.
        if self.size <= MAX_CHUNK as u64 {
            return put_chunk(self.sink, &self.uncut);
        }
        self.cut(1)?;
        self.end_hole()?;
        match self.pager.finish()? {
            Piece::Data(root) => Ok(root),
            Piece::Hole(_) => Err(malformed("a hole in place of a page")),
        }
    }
}

/// How far a [`Span::Stored`] has been added.
struct StoredSpan {
    file: FileRef,
    /// The offset in `file` of the next byte to add.
    at: u64,
    end: u64,
}

/// Where a piece ends.
#[derive(Clone, Copy)]
struct Cut {
    length: usize,
    is_hole: bool,
}

/// The piece at the start of `bytes`.
fn next_cut(bytes: &[u8]) -> Cut {
    let zeros = leading_zeros(bytes);
    if zeros >= MIN_HOLE {
        return Cut { length: zeros, is_hole: true };
    }
    let window = &bytes[..bytes.len().min(WINDOW)];
    let before_hole = first_hole(window).unwrap_or(window.len());
    let data = &window[..before_hole.min(MAX_CHUNK)];
    let (strict, loose) = v2020::select_masks(AVERAGE_CHUNK, v2020::Normalization::Level1);
    let (_, length) = v2020::cut(
        data,
        MIN_CHUNK,
        AVERAGE_CHUNK,
        MAX_CHUNK,
        strict,
        loose,
        strict << 1,
        loose << 1,
    );
    Cut { length, is_hole: false }
}

/// Where the first run of `MIN_HOLE` zeros starts. Such a run covers one of the bytes probed.
fn first_hole(bytes: &[u8]) -> Option<usize> {
    for probe in (MIN_HOLE - 1..bytes.len()).step_by(MIN_HOLE) {
        if bytes[probe] != 0 {
            continue;
        }
        let start = bytes[..probe].iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
        let end = probe + leading_zeros(&bytes[probe..]);
        if end - start >= MIN_HOLE {
            return Some(start);
        }
    }
    None
}

fn leading_zeros(bytes: &[u8]) -> usize {
    /// Comparing this many bytes at a time is much faster than comparing each.
    const STEP: usize = 64;
    let (blocks, _) = bytes.as_chunks::<STEP>();
    let zeros = STEP * blocks.iter().take_while(|block| **block == [0; STEP]).count();
    zeros + bytes[zeros..].iter().take_while(|byte| **byte == 0).count()
}
