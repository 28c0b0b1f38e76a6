//! Searching stored files by content, in bounded memory.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use regex::bytes::Regex;

use crate::error::Result;
use crate::history::patch::looks_binary;
use crate::object::{FileId, FileRef, Source};
use crate::progress::Progress;
use crate::store::Cache;

/// How much of a file is read at a time.
const BLOCK_BYTES: u64 = 1 << 20;
/// A longer line is searched in pieces.
const MAX_LINE_BYTES: usize = 16 << 20;
/// The hits in a file are cached for its other paths and revisions, up to these sizes.
const CACHED_BYTES_PER_FILE: usize = 4 << 20;
const CACHE_BYTES: usize = 128 << 20;
/// About what it costs to cache a file or a hit, besides the text.
const OVERHEAD_BYTES: usize = 96;

pub(crate) enum Hit {
    /// A line's number, from 1, and its text.
    Line(u64, Vec<u8>),
    /// There is a match somewhere in a file that is not text.
    Binary,
}

impl Hit {
    /// About how many bytes of memory it takes.
    fn weight(&self) -> usize {
        match self {
            Self::Line(_, text) => OVERHEAD_BYTES + text.len(),
            Self::Binary => OVERHEAD_BYTES,
        }
    }
}

/// Finds the lines that match a pattern, and remembers them so that no content is read twice.
pub(crate) struct Searcher<'a> {
    source: &'a dyn Source,
    progress: &'a dyn Progress,
    pattern: Regex,
    first_only: bool,
    cache: Cache<FileId, Arc<[Hit]>>,
}

/// What is known of a file from the blocks that have been read.
struct FileScan {
    /// The number of the next line, from 1.
    line: u64,
    is_binary: bool,
}

impl<'a> Searcher<'a> {
    /// `pattern` must be in multi-line mode. With `first_only` a file has at most one hit.
    pub fn new(
        source: &'a dyn Source,
        progress: &'a dyn Progress,
        pattern: Regex,
        first_only: bool,
    ) -> Self {
        Self { source, progress, pattern, first_only, cache: Cache::new(CACHE_BYTES) }
    }

    /// Shows `report` the hits in `file`, in order. Progress is counted in bytes.
    pub fn search(&self, file: FileRef, report: &mut dyn FnMut(&Hit) -> Result<()>) -> Result<()> {
        if let Some(hits) = self.cache.get(&file.id) {
            self.progress.advance(file.size - file.holes)?;
            for hit in hits.iter() {
                report(hit)?;
            }
            return Ok(());
        }
        let mut hits = Vec::new();
        let mut weight = OVERHEAD_BYTES;
        self.scan(file, &mut |hit| {
            report(&hit)?;
            weight += hit.weight();
            if weight <= CACHED_BYTES_PER_FILE {
                hits.push(hit);
            }
            Ok(())
        })?;
        // Past the limit the list is not whole, and must not be used again.
        if weight <= CACHED_BYTES_PER_FILE {
            self.cache.insert(file.id, hits.into(), weight);
        }
        Ok(())
    }

    /// Reads a file once. Holes are passed over, and each ends a line.
    fn scan(&self, file: FileRef, found: &mut dyn FnMut(Hit) -> Result<()>) -> Result<()> {
        // A hole reads as NULs, which is what makes a file binary.
        let mut scan = FileScan { line: 1, is_binary: file.holes > 0 };
        let mut offset = 0;
        // Between blocks it holds the start of a line whose end has not been read.
        let mut buffer = Vec::new();
        while let Some(data) = file.data_from(self.source, offset)? {
            offset = data.start;
            while offset < data.end {
                let end = data.end.min(offset + BLOCK_BYTES);
                file.append_to(&mut buffer, self.source, offset..end)?;
                self.progress.advance(end - offset)?;
                scan.is_binary |= offset == 0 && looks_binary(&buffer);
                offset = end;
                let ready = if offset == data.end || buffer.len() >= MAX_LINE_BYTES {
                    buffer.len()
                } else {
                    after_last_newline(&buffer)
                };
                if self.scan_lines(&buffer[..ready], &mut scan, found)?.is_break() {
                    return Ok(());
                }
                buffer.drain(..ready);
            }
        }
        Ok(())
    }

    /// Searches whole lines. It breaks once the file can have no more hits.
    fn scan_lines(
        &self,
        mut text: &[u8],
        scan: &mut FileScan,
        found: &mut dyn FnMut(Hit) -> Result<()>,
    ) -> Result<ControlFlow<()>> {
        // Searching a block is far quicker than searching each line. But such a match may span
        // lines, so each line that it touches is then tried by itself.
        while !text.is_empty()
            && let Some(candidate) = self.pattern.find(text)
        {
            let lines = widen_to_lines(text, candidate.range());
            scan.line += count_newlines(&text[..lines.start]);
            for with_newline in text[lines.clone()].split_inclusive(is_newline) {
                let line = with_newline.strip_suffix(b"\n").unwrap_or(with_newline);
                if self.pattern.is_match(line) {
                    if scan.is_binary {
                        found(Hit::Binary)?;
                        return Ok(ControlFlow::Break(()));
                    }
                    found(Hit::Line(scan.line, line.to_vec()))?;
                    if self.first_only {
                        return Ok(ControlFlow::Break(()));
                    }
                }
                if with_newline.ends_with(b"\n") {
                    scan.line += 1;
                }
            }
            text = &text[lines.end..];
        }
        scan.line += count_newlines(text);
        Ok(ControlFlow::Continue(()))
    }
}

/// `range` from the start of its first line to past the next newline after it.
fn widen_to_lines(text: &[u8], range: Range<usize>) -> Range<usize> {
    let start = after_last_newline(&text[..range.start]);
    match text[range.end..].iter().position(is_newline) {
        Some(distance) => start..range.end + distance + 1,
        None => start..text.len(),
    }
}

fn after_last_newline(text: &[u8]) -> usize {
    text.iter().rposition(is_newline).map_or(0, |newline| newline + 1)
}

fn count_newlines(text: &[u8]) -> u64 {
    text.iter().filter(|byte| is_newline(byte)).count() as u64
}

fn is_newline(byte: &u8) -> bool {
    *byte == b'\n'
}
