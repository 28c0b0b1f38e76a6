//! A commit's tree while the stream is changing it. Changes are gathered, and stored in one pass.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::path::Path;
use crate::error::{Error, Result};
use crate::git::GitMode;
use crate::object::{Content, DirRef, Entry, Name, Sink, Time, with_stack};

/// What a path is to hold. Changes below it apply on top of that.
type Edit = (Path, Option<Entry>);

pub(super) struct Draft<'a> {
    sink: &'a dyn Sink,
    time: Time,
    /// `None` if it is empty. As in Git, a directory goes when its last entry does.
    root: Option<Entry>,
    pending: BTreeMap<Path, Option<Entry>>,
}

impl<'a> Draft<'a> {
    pub fn new(sink: &'a dyn Sink, root: Option<Entry>, time: Time) -> Self {
        Self { sink, time, root, pending: BTreeMap::new() }
    }

    pub fn set(&mut self, path: Path, entry: Option<Entry>) -> Result<()> {
        if path.is_empty() && entry.as_ref().is_some_and(|entry| entry.as_dir().is_none()) {
            return Err(Error::failed("the root must be a directory"));
        }
        // A pending change here or below may be what turned a file above into a directory.
        if self.pending_within(&path).next().is_some() {
            self.store_pending()?;
        }
        self.pending.insert(path, entry);
        Ok(())
    }

    pub fn remove(&mut self, path: Path) -> Result<()> {
        if self.displaced(&path)?.is_some() { Ok(()) } else { self.set(path, None) }
    }

    pub fn get(&mut self, path: &[Name]) -> Result<Option<Entry>> {
        if let Some(file) = self.displaced(path)? {
            return Ok(Some(file));
        }
        if self.is_replaced(path) || self.pending_within(path).next().is_some() {
            self.store_pending()?;
        }
        self.stored(path)
    }

    pub fn finish(mut self) -> Result<Entry> {
        self.store_pending()?;
        Ok(self.root.clone().unwrap_or_else(|| self.directory(DirRef::empty())))
    }

    /// The file at `path`, if changes below that have just made a directory of it.
    ///
    /// `git fast-export` writes such a directory's files first, and then deletes or renames the
    /// old file. Taken literally, that would lose the files.
    fn displaced(&self, path: &[Name]) -> Result<Option<Entry>> {
        let is_filled = self.pending_within(path).any(|entry| entry.is_some());
        if !is_filled || self.is_replaced(path) {
            return Ok(None);
        }
        Ok(self.stored(path)?.filter(|entry| entry.as_dir().is_none()))
    }

    fn stored(&self, path: &[Name]) -> Result<Option<Entry>> {
        path.iter().try_fold(self.root.clone(), |entry, name| self.child(entry.as_ref(), name))
    }

    /// Whether a change is pending at `path` or above it.
    fn is_replaced(&self, path: &[Name]) -> bool {
        (0..=path.len()).any(|depth| self.pending.contains_key(&path[..depth]))
    }

    /// The changes that are pending at `path` or below it.
    fn pending_within(&self, path: &[Name]) -> impl Iterator<Item = &Option<Entry>> {
        let from = self.pending.range::<[Name], _>((Bound::Included(path), Bound::Unbounded));
        from.take_while(|(next, _)| next.starts_with(path)).map(|(_, entry)| entry)
    }

    fn store_pending(&mut self) -> Result<()> {
        let edits: Vec<Edit> = std::mem::take(&mut self.pending).into_iter().collect();
        self.root = self.edited(self.root.clone(), &edits, 0)?;
        Ok(())
    }

    /// `entry` after the sorted `edits`, whose first `depth` names all lead to it.
    fn edited(&self, entry: Option<Entry>, edits: &[Edit], depth: usize) -> Result<Option<Entry>> {
        let (entry, edits) = match edits {
            [(path, replacement), below @ ..] if path.len() == depth => {
                (replacement.clone(), below)
            }
            _ => (entry, edits),
        };
        let mut changes = Vec::new();
        for group in edits.chunk_by(|a, b| a.0[depth] == b.0[depth]) {
            let name = &group[0].0[depth];
            let old = self.child(entry.as_ref(), name)?;
            let new = with_stack(|| self.edited(old.clone(), group, depth + 1))?;
            changes.extend((new != old).then(|| (name.clone(), new)));
        }
        if changes.is_empty() {
            return Ok(entry);
        }
        let dir = entry.as_ref().and_then(Entry::as_dir).unwrap_or_else(DirRef::empty);
        let dir = dir.edit(self.sink, changes)?;
        Ok((dir.entries > 0).then(|| self.directory(dir)))
    }

    fn child(&self, entry: Option<&Entry>, name: &Name) -> Result<Option<Entry>> {
        entry.and_then(Entry::as_dir).map_or(Ok(None), |dir| dir.get(self.sink, name.as_bytes()))
    }

    fn directory(&self, dir: DirRef) -> Entry {
        GitMode::Tree.entry(Content::Dir(dir), self.time)
    }
}
