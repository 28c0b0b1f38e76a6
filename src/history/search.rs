//! Searching all of history, by name and by content.

use std::ops::ControlFlow;
use std::sync::Arc;

use regex::bytes::Regex;

use super::patch::looks_binary;
use super::{Ancestry, History, PathFilter, RevNo};
use crate::error::Result;
use crate::history::paths::visit_contents;
use crate::object::{Content, FileId, FileRef, Source, TreePath};
use crate::progress::Progress;
use crate::store::Cache;

const BLOCK_BYTES: usize = 1 << 20;
/// A longer line is searched in pieces.
const MAX_LINE_BYTES: usize = 16 << 20;
/// The hits in a file are kept for its other paths and revisions, up to these sizes.
const KEPT_BYTES_PER_FILE: usize = 4 << 20;
const KEPT_BYTES: usize = 128 << 20;
/// About what it costs to keep a file or a hit, besides the text.
const KEEPING_BYTES: usize = 96;

/// The content that a revision gave to a path.
pub(crate) struct Occurrence {
    pub path: TreePath,
    pub revision: RevNo,
    pub content: Content,
}

/// Every version of each path that `filter` admits and that is `wanted`, by path and then by
/// revision. No file is read.
pub(crate) fn find_occurrences(
    history: &History,
    (filter, within): (&PathFilter, Option<&Ancestry>),
    wanted: &dyn Fn(&TreePath) -> bool,
    progress: &dyn Progress,
) -> Result<Vec<Occurrence>> {
    let mut found = Vec::new();
    visit_contents(history, filter, within, &mut |path, revision, entry| {
        if wanted(path) {
            let content = entry.content.clone();
            found.push(Occurrence { path: path.clone(), revision, content });
        }
        progress.advance(1)
    })?;
    found.sort_unstable_by(|a, b| (&a.path, a.revision).cmp(&(&b.path, b.revision)));
    Ok(found)
}

pub(crate) enum Hit {
    /// A line's number, from 1, and its text.
    Line(u64, Vec<u8>),
    /// There is a match somewhere in a file that is not text.
    Binary,
}

/// Finds the lines that match a pattern, and remembers them so that no content is read twice.
pub(crate) struct Searcher<'a> {
    source: &'a dyn Source,
    progress: &'a dyn Progress,
    pattern: Regex,
    first_only: bool,
    known: Cache<FileId, Arc<[Hit]>>,
}

impl<'a> Searcher<'a> {
    /// `pattern` must be in multi-line mode. With `first_only` a file has at most one hit.
    pub fn new(
        source: &'a dyn Source,
        progress: &'a dyn Progress,
        pattern: Regex,
        first_only: bool,
    ) -> Self {
        Self { source, progress, pattern, first_only, known: Cache::new(KEPT_BYTES) }
    }

    pub fn search(&self, file: FileRef, report: &mut dyn FnMut(&Hit) -> Result<()>) -> Result<()> {
        if let Some(hits) = self.known.get(&file.id) {
            self.progress.advance(file.size - file.holes)?;
            return hits.iter().try_for_each(report);
        }
        let (mut hits, mut bytes) = (Vec::new(), KEEPING_BYTES);
        self.scan(file, &mut |hit| {
            report(&hit)?;
            bytes += KEEPING_BYTES + if let Hit::Line(_, text) = &hit { text.len() } else { 0 };
            hits.extend((bytes <= KEPT_BYTES_PER_FILE).then_some(hit));
            Ok(())
        })?;
        if bytes <= KEPT_BYTES_PER_FILE {
            self.known.insert(file.id, hits.into(), bytes);
        }
        Ok(())
    }

    /// Reads a file once. Holes are passed over, and each ends a line.
    fn scan(&self, file: FileRef, found: &mut dyn FnMut(Hit) -> Result<()>) -> Result<()> {
        let (mut offset, mut line, mut is_binary) = (0, 1, file.holes > 0);
        let mut buffer = Vec::new();
        while let Some(run) = file.data_from(self.source, offset)? {
            offset = run.start;
            while offset < run.end {
                let end = run.end.min(offset + BLOCK_BYTES as u64);
                file.append_to(&mut buffer, self.source, offset..end)?;
                self.progress.advance(end - offset)?;
                is_binary |= offset == 0 && looks_binary(&buffer);
                offset = end;
                let whole = match buffer.iter().rposition(|byte| *byte == b'\n') {
                    _ if offset == run.end || buffer.len() >= MAX_LINE_BYTES => buffer.len(),
                    last => last.map_or(0, |last| last + 1),
                };
                if self.scan_lines(&buffer[..whole], &mut line, is_binary, found)?.is_break() {
                    return Ok(());
                }
                buffer.drain(..whole);
            }
        }
        Ok(())
    }

    /// `line` is the number of the first line of `text`, and then of what follows it.
    fn scan_lines(
        &self,
        mut text: &[u8],
        line: &mut u64,
        is_binary: bool,
        found: &mut dyn FnMut(Hit) -> Result<()>,
    ) -> Result<ControlFlow<()>> {
        let newlines = |text: &[u8]| text.iter().filter(|byte| **byte == b'\n').count() as u64;
        let is_newline = |byte: &u8| *byte == b'\n';
        // Searching a block is far quicker than searching each line, but a match may span lines.
        while let Some(candidate) = self.pattern.find(text).filter(|_| !text.is_empty()) {
            let start =
                text[..candidate.start()].iter().rposition(is_newline).map_or(0, |at| at + 1);
            let tail = text[candidate.end()..].iter().position(is_newline);
            let end = tail.map_or(text.len(), |tail| candidate.end() + tail + 1);
            *line += newlines(&text[..start]);
            for whole in text[start..end].split_inclusive(is_newline) {
                let this = whole.strip_suffix(b"\n").unwrap_or(whole);
                if self.pattern.is_match(this) {
                    found(if is_binary { Hit::Binary } else { Hit::Line(*line, this.to_vec()) })?;
                    if is_binary || self.first_only {
                        return Ok(ControlFlow::Break(()));
                    }
                }
                *line += u64::from(this.len() < whole.len());
            }
            text = &text[end..];
        }
        *line += newlines(text);
        Ok(ControlFlow::Continue(()))
    }
}
