//! Cuts a file into chunks and holes, in a way that depends on its bytes alone.
//!
//! Where a piece ends is decided by the `WINDOW` bytes from its start. So once the cuts of an
//! edited file fall in step with those of the old one, the old pieces are reused unread.

use std::ops::Range;

use fastcdc::v2020;

use super::file::Part;
use super::file_page::Piece;
use super::pager::Pager;
use super::{FileId, FileRef, ObjectKind, Sink, malformed, with_stack};
use crate::error::Result;

const MIN_CHUNK: usize = 16 << 10;
const AVERAGE_CHUNK: usize = 32 << 10;
/// Also the size up to which a whole file is one chunk.
pub(super) const MAX_CHUNK: usize = 128 << 10;
/// A run of this many zeros or more is a hole, whether or not it was written as one.
const MIN_HOLE: usize = 16 << 10;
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
        Span::Bytes(bytes) => bytes.chunks(BATCH).try_for_each(|part| chunker.add_bytes(part)),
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
        if self.uncut.len() >= BATCH { self.cut(WINDOW) } else { Ok(()) }
    }

    fn add_zeros(&mut self, mut count: u64) -> Result<()> {
        static ZEROS: [u8; 2 * WINDOW] = [0; 2 * WINDOW];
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
            Part::Chunk(chunk) => self.add_bytes(&chunk[range.start as usize..range.end as usize]),
            Part::Page(page) => {
                let mut copy = Copy { file, at: range.start, end: range.end };
                self.add_pieces(&page.pieces, page.level, 0, &mut copy)
            }
        }
    }

    /// Adds what `copy` still wants of the pieces of one page, which begins at `start`.
    fn add_pieces(
        &mut self,
        pieces: &[Piece],
        level: u8,
        mut start: u64,
        copy: &mut Copy,
    ) -> Result<()> {
        for &piece in pieces {
            let end = start + piece.size();
            if end > copy.at && start < copy.end {
                // With a window of the same bytes after it, the piece would be cut the same again.
                let unchanged = start >= copy.at && end + WINDOW as u64 <= copy.end;
                match piece {
                    Piece::Data(_) if unchanged && self.falls_in_step(level, copy)? => {
                        self.pager.push(level, piece)?;
                        self.size += piece.size();
                    }
                    Piece::Data(child) if level > 0 => match child.load(self.sink)? {
                        Part::Page(page) if page.level + 1 == level => {
                            with_stack(|| self.add_pieces(&page.pieces, page.level, start, copy))?;
                        }
                        _ => return Err(malformed("a misplaced page")),
                    },
                    Piece::Data(chunk) => {
                        let wanted = (end.min(copy.end) - copy.at) as usize;
                        self.add_bytes(&chunk.read(self.sink, copy.at - start, wanted)?)?;
                    }
                    Piece::Hole(_) => self.add_zeros(end.min(copy.end) - copy.at)?,
                }
                copy.at = end.min(copy.end);
            }
            start = end;
        }
        Ok(())
    }

    /// Cuts what is uncut, looking ahead into the stored file, and says whether a cut falls
    /// exactly at `copy.at` with no page below `level` left open.
    fn falls_in_step(&mut self, level: u8, copy: &Copy) -> Result<bool> {
        if self.hole > 0 {
            if copy.file.read(self.sink, copy.at, 1)?.first() == Some(&0) {
                return Ok(false);
            }
            self.end_hole()?;
        }
        if !self.uncut.is_empty() {
            let own = self.uncut.len();
            copy.file.append_to(&mut self.uncut, self.sink, copy.at..copy.at + WINDOW as u64)?;
            let mut done = 0;
            while done < own {
                let (length, is_hole) = next_piece(&self.uncut[done..]);
                if done + length > own {
                    break;
                }
                self.emit(done..done + length, is_hole)?;
                done += length;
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
            let (length, is_hole) = next_piece(&self.uncut[done..]);
            if is_hole && done + length == self.uncut.len() {
                self.hole = length as u64;
            } else {
                self.emit(done..done + length, is_hole)?;
            }
            done += length;
        }
        self.uncut.drain(..done);
        Ok(())
    }

    fn emit(&mut self, range: Range<usize>, is_hole: bool) -> Result<()> {
        let piece = if is_hole {
            Piece::Hole(range.len() as u64)
        } else {
            Piece::Data(put_chunk(self.sink, &self.uncut[range])?)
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
struct Copy {
    file: FileRef,
    at: u64,
    end: u64,
}

/// The length of the piece at the start of `bytes`, and whether it is a hole.
fn next_piece(bytes: &[u8]) -> (usize, bool) {
    let zeros = leading_zeros(bytes);
    if zeros >= MIN_HOLE {
        return (zeros, true);
    }
    let window = &bytes[..bytes.len().min(WINDOW)];
    let data = &window[..first_hole(window).unwrap_or(window.len()).min(MAX_CHUNK)];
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
    (length, false)
}

/// Where the first run of `MIN_HOLE` zeros starts. Such a run covers one of the bytes probed.
fn first_hole(bytes: &[u8]) -> Option<usize> {
    let mut probes = (MIN_HOLE - 1..bytes.len()).step_by(MIN_HOLE).filter(|at| bytes[*at] == 0);
    probes.find_map(|at| {
        let start = bytes[..at].iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
        (at + leading_zeros(&bytes[at..]) - start >= MIN_HOLE).then_some(start)
    })
}

fn leading_zeros(bytes: &[u8]) -> usize {
    let blocks = bytes.as_chunks::<64>().0.iter().take_while(|block| **block == [0; 64]).count();
    blocks * 64 + bytes[blocks * 64..].iter().take_while(|byte| **byte == 0).count()
}
