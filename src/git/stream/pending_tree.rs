//! A commit's tree while the stream is changing it.
//!
//! Edits are gathered and applied in one pass, so that a directory is rewritten once and not for
//! each file. They are applied early only where their order would matter.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::path::StreamPath;
use crate::error::{Error, Result};
use crate::git::format::mode::GitMode;
use crate::object::{Content, DirRef, Entry, Name, Sink, Time, TreePath, with_stack};

pub(super) struct PendingTree<'a> {
    sink: &'a dyn Sink,
    /// The mtime of the directories that are rewritten.
    time: Time,
    /// Without the pending edits. `None` if it is empty: as in Git, a directory goes when its last
    /// entry does.
    root: Option<Entry>,
    /// An edit below another is always the later one, so the order of the paths is a valid one.
    pending: BTreeMap<StreamPath, Option<Entry>>,
}

/// What a path is to hold. Edits below it apply on top of that.
struct PathEdit {
    path: StreamPath,
    entry: Option<Entry>,
}

impl<'a> PendingTree<'a> {
    pub fn new(sink: &'a dyn Sink, root: Option<Entry>, time: Time) -> Self {
        Self { sink, time, root, pending: BTreeMap::new() }
    }

    pub fn insert(&mut self, path: StreamPath, entry: Entry) -> Result<()> {
        if path.is_empty() && entry.as_dir().is_none() {
            return Err(Error::failed("the root must be a directory"));
        }
        self.add_edit(path, Some(entry))
    }

    pub fn remove(&mut self, path: StreamPath) -> Result<()> {
        if self.displaced_file(&path)?.is_some() {
            // The file that is meant goes anyway, to make way for the directory.
            return Ok(());
        }
        self.add_edit(path, None)
    }

    pub fn copy(&mut self, from: &[Name], to: StreamPath) -> Result<()> {
        let entry = self.require(from)?;
        self.insert(to, entry)
    }

    pub fn rename(&mut self, from: StreamPath, to: StreamPath) -> Result<()> {
        let entry = self.require(&from)?;
        self.remove(from)?;
        self.insert(to, entry)
    }

    /// Applies all edits, and returns the root.
    pub fn finish(mut self) -> Result<Entry> {
        self.apply_pending()?;
        Ok(self.root.take().unwrap_or_else(|| self.dir_entry(DirRef::empty())))
    }

    fn add_edit(&mut self, path: StreamPath, entry: Option<Entry>) -> Result<()> {
        // An earlier edit here or below cannot just be dropped: it may be what turns a file above
        // into a directory.
        if self.has_pending_within(&path) {
            self.apply_pending()?;
        }
        self.pending.insert(path, entry);
        Ok(())
    }

    /// The entry that a copy or a rename takes from `path`.
    fn require(&mut self, path: &[Name]) -> Result<Entry> {
        if let Some(file) = self.displaced_file(path)? {
            return Ok(file);
        }
        if self.has_pending_at_or_above(path) || self.has_pending_within(path) {
            self.apply_pending()?;
        }
        self.applied_entry(path)?.ok_or_else(|| {
            let shown = path.iter().fold(TreePath::root(), |shown, name| shown.join(name));
            Error::failed(format!("there is no {shown} to copy or rename"))
        })
    }

    /// The file at `path`, if pending edits below that are about to make a directory of it.
    ///
    /// `git fast-export` writes such a directory's files first, and then deletes or renames the
    /// old file. Taken literally, that would lose the files.
    fn displaced_file(&self, path: &[Name]) -> Result<Option<Entry>> {
        let is_being_filled = self.pending_within(path).any(Option::is_some);
        if !is_being_filled || self.has_pending_at_or_above(path) {
            return Ok(None);
        }
        Ok(self.applied_entry(path)?.filter(|entry| entry.as_dir().is_none()))
    }

    /// What is at `path` without the pending edits.
    fn applied_entry(&self, path: &[Name]) -> Result<Option<Entry>> {
        let mut entry = self.root.clone();
        for name in path {
            entry = self.child(entry.as_ref(), name)?;
        }
        Ok(entry)
    }

    fn has_pending_at_or_above(&self, path: &[Name]) -> bool {
        (0..=path.len()).any(|depth| self.pending.contains_key(&path[..depth]))
    }

    fn has_pending_within(&self, path: &[Name]) -> bool {
        self.pending_within(path).next().is_some()
    }

    /// The edits that are pending at `path` or below it.
    fn pending_within(&self, path: &[Name]) -> impl Iterator<Item = &Option<Entry>> {
        let from = self.pending.range::<[Name], _>((Bound::Included(path), Bound::Unbounded));
        from.take_while(|(next, _)| next.starts_with(path)).map(|(_, entry)| entry)
    }

    fn apply_pending(&mut self) -> Result<()> {
        let pending = std::mem::take(&mut self.pending);
        let edits: Vec<_> =
            pending.into_iter().map(|(path, entry)| PathEdit { path, entry }).collect();
        self.root = self.edited(self.root.clone(), &edits, 0)?;
        Ok(())
    }

    /// `entry` after the sorted `edits`, whose first `depth` names all lead to it.
    fn edited(
        &self,
        mut entry: Option<Entry>,
        mut edits: &[PathEdit],
        depth: usize,
    ) -> Result<Option<Entry>> {
        // An edit of the entry itself sorts first. All the others have a name at `depth`.
        if let [own, below @ ..] = edits
            && own.path.len() == depth
        {
            entry = own.entry.clone();
            edits = below;
        }
        let mut changes = Vec::new();
        for same_child in edits.chunk_by(|a, b| a.path[depth] == b.path[depth]) {
            let name = &same_child[0].path[depth];
            let old = self.child(entry.as_ref(), name)?;
            let new = with_stack(|| self.edited(old.clone(), same_child, depth + 1))?;
            if new != old {
                changes.push((name.clone(), new));
            }
        }
        if changes.is_empty() {
            return Ok(entry);
        }
        let dir = entry.as_ref().and_then(Entry::as_dir).unwrap_or_else(DirRef::empty);
        let dir = dir.edit(self.sink, changes)?;
        Ok((dir.entries > 0).then(|| self.dir_entry(dir)))
    }

    fn child(&self, entry: Option<&Entry>, name: &Name) -> Result<Option<Entry>> {
        match entry.and_then(Entry::as_dir) {
            Some(dir) => dir.get(self.sink, name.as_bytes()),
            None => Ok(None),
        }
    }

    fn dir_entry(&self, dir: DirRef) -> Entry {
        GitMode::Tree.entry(Content::Dir(dir), self.time)
    }
}
