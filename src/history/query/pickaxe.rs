//! Finding the changes that add or remove some text, as `git log -S` does.

use memchr::memmem::Finder;

use crate::error::Result;
use crate::history::tree::changes::{FileChange, PathEntry};
use crate::object::{Content, FileId, FileRef, Source};
use crate::progress::Progress;
use crate::store::Cache;

const BLOCK_BYTES: u64 = 1 << 20;
const CACHE_BYTES: usize = 16 << 20;
/// What one remembered count costs, with the cache's own links.
const BYTES_PER_COUNT: usize = 96;

pub(crate) struct Pickaxe<'a> {
    source: &'a dyn Source,
    progress: &'a dyn Progress,
    finder: Finder<'static>,
    ignores_case: bool,
    /// Most contents are met twice, as the new side of one change and the old side of the next.
    counts: Cache<FileId, u64>,
}

impl<'a> Pickaxe<'a> {
    /// `text` must not be empty. Only the case of ASCII letters can be ignored.
    pub fn new(
        source: &'a dyn Source,
        progress: &'a dyn Progress,
        text: &[u8],
        ignores_case: bool,
    ) -> Self {
        let text = if ignores_case { text.to_ascii_lowercase() } else { text.to_vec() };
        let finder = Finder::new(&text).into_owned();
        Self { source, progress, finder, ignores_case, counts: Cache::new(CACHE_BYTES) }
    }

    /// Whether the text occurs more or less often after the change than before it.
    pub fn is_hit_by(&self, change: &FileChange) -> Result<bool> {
        Ok(self.count(change.before())? != self.count(change.after())?)
    }

    fn count(&self, side: Option<&PathEntry>) -> Result<u64> {
        match side.map(|side| &side.entry.content) {
            Some(Content::Symlink(target)) => Ok(self.count_in(&mut target.to_vec())),
            Some(Content::File(file)) => {
                if let Some(count) = self.counts.get(&file.id) {
                    return Ok(count);
                }
                let count = self.count_in_file(*file)?;
                self.counts.insert(file.id, count, BYTES_PER_COUNT);
                Ok(count)
            }
            _ => Ok(0),
        }
    }

    /// Holes are passed over, since no argument can hold a NUL.
    fn count_in_file(&self, file: FileRef) -> Result<u64> {
        let mut count = 0;
        let mut offset = 0;
        while let Some(data) = file.data_from(self.source, offset)? {
            let mut buffer = Vec::new();
            for start in data.clone().step_by(BLOCK_BYTES as usize) {
                file.append_to(&mut buffer, self.source, start..data.end.min(start + BLOCK_BYTES))?;
                count += self.count_in(&mut buffer);
                self.progress.advance(0)?;
            }
            offset = data.end;
        }
        Ok(count)
    }

    /// Leaves in `buffer` only what may be the start of one more occurrence.
    fn count_in(&self, buffer: &mut Vec<u8>) -> u64 {
        if self.ignores_case {
            buffer.make_ascii_lowercase();
        }
        let length = self.finder.needle().len();
        let mut count = 0;
        let mut done = (buffer.len() + 1).saturating_sub(length);
        for start in self.finder.find_iter(buffer) {
            count += 1;
            done = done.max(start + length);
        }
        buffer.drain(..done);
        count
    }
}
