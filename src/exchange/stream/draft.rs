//! A commit's tree while the stream is changing it. Changes are gathered, and stored in one pass.

use std::collections::BTreeMap;

use super::path::Path;
use crate::error::{Error, Result};
use crate::exchange::git::GitMode;
use crate::object::{Content, DirRef, Entry, Name, Sink, Time, descend};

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
        if self.has_pending_within(&path) {
            self.store_pending()?;
        }
        self.pending.insert(path, entry);
        Ok(())
    }

    pub fn get(&mut self, path: &[Name]) -> Result<Option<Entry>> {
        let is_replaced = (0..path.len()).any(|depth| self.pending.contains_key(&path[..depth]));
        if is_replaced || self.has_pending_within(path) {
            self.store_pending()?;
        }
        path.iter().try_fold(self.root.clone(), |entry, name| self.child(entry.as_ref(), name))
    }

    pub fn finish(mut self) -> Result<Entry> {
        self.store_pending()?;
        Ok(self.root.clone().unwrap_or_else(|| self.directory(DirRef::empty())))
    }

    fn has_pending_within(&self, path: &[Name]) -> bool {
        let from = (std::ops::Bound::Included(path), std::ops::Bound::Unbounded);
        self.pending.range::<[Name], _>(from).next().is_some_and(|(next, _)| next.starts_with(path))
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
            let new = descend(|| self.edited(old.clone(), group, depth + 1))?;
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
