//! Turning directories into Git trees and blobs. Each is worked out once.

use std::collections::HashMap;
use std::io;

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::losses::Losses;
use super::tree::{TreeItem, is_reserved};
use super::{GitHasher, GitKind, GitMode, Quirks};
use crate::error::Result;
use crate::object::{
    Content, DirId, DirRef, Entry, FileId, FileRef, Id, Name, Source, TreePath, with_stack,
};
use crate::progress::Progress;

/// A larger file is read twice rather than held in memory.
const MAX_HELD: u64 = 8 << 20;

/// An object on its way to Git.
pub(in crate::git) struct GitObject<'a> {
    pub kind: GitKind,
    pub id: Id,
    /// Where a tree or blob was first met.
    pub path: &'a TreePath,
    pub body: Body<'a>,
}

pub(in crate::git) enum Body<'a> {
    Held(Bytes),
    Stored(FileRef, &'a dyn Source),
}

/// Takes objects, each after those that it names. One may come more than once.
pub(in crate::git) trait GitSink {
    fn put(&mut self, object: GitObject) -> Result<()>;

    fn put_held(&mut self, kind: GitKind, path: &TreePath, body: Bytes) -> Result<Id> {
        let id = kind.id_of(&body);
        self.put(GitObject { kind, id, path, body: Body::Held(body) }).map(|()| id)
    }
}

/// The sink of those who want only the ids.
pub(in crate::git) struct Discard;

impl GitSink for Discard {
    fn put(&mut self, _: GitObject) -> Result<()> {
        Ok(())
    }
}

pub(in crate::git) struct Renderer<'a, S> {
    pub sink: S,
    pub losses: Losses,
    progress: &'a dyn Progress,
    /// Whether entries named `.git` stay in.
    keeps_reserved: bool,
    blobs: FxHashMap<FileId, Id>,
    /// `None` if Git can hold nothing of the directory.
    trees: FxHashMap<DirId, Option<Id>>,
}

impl<'a> Renderer<'a, Discard> {
    /// One that finds the ids which imported trees have in Git.
    pub fn for_import(progress: &'a dyn Progress) -> Self {
        Self { keeps_reserved: true, ..Self::new(Discard, progress) }
    }

    /// Saves reading a file whose id is known.
    pub fn remember(&mut self, file: FileRef, id: Id) {
        self.blobs.insert(file.id, id);
    }
}

impl<'a, S: GitSink> Renderer<'a, S> {
    pub fn new(sink: S, progress: &'a dyn Progress) -> Self {
        let (blobs, trees) = (FxHashMap::default(), FxHashMap::default());
        Self { sink, losses: Losses::default(), progress, keeps_reserved: false, blobs, trees }
    }

    /// The tree for a directory, even if it is empty.
    pub fn root(&mut self, source: &dyn Source, dir: DirRef, quirks: &Quirks) -> Result<Id> {
        let id = self.tree(source, dir, &mut TreePath::root(), quirks)?;
        id.map_or_else(|| self.empty_tree(), Ok)
    }

    /// The id of an entry that is not a directory. `None` if Git cannot hold it.
    pub fn leaf(
        &mut self,
        source: &dyn Source,
        entry: &Entry,
        path: &TreePath,
    ) -> Result<Option<Id>> {
        Ok(Some(match &entry.content {
            Content::File(file) => self.blob(source, *file, path)?,
            Content::Symlink(target) => self.sink.put_held(GitKind::Blob, path, target.clone())?,
            Content::Submodule(commit) => *commit,
            _ => return Ok(None),
        }))
    }

    fn blob(&mut self, source: &dyn Source, file: FileRef, path: &TreePath) -> Result<Id> {
        if let Some(id) = self.blobs.get(&file.id) {
            return Ok(*id);
        }
        self.progress.advance(0)?;
        let id = if file.size <= MAX_HELD {
            self.sink.put_held(GitKind::Blob, path, file.read(source, 0, file.size as usize)?)?
        } else {
            let mut hasher = GitHasher::new(GitKind::Blob, file.size);
            copy_file(source, file, &mut hasher, self.progress)?;
            let (id, body) = (hasher.finish(), Body::Stored(file, source));
            self.sink.put(GitObject { kind: GitKind::Blob, id, path, body }).map(|()| id)?
        };
        self.blobs.insert(file.id, id);
        Ok(id)
    }

    fn empty_tree(&mut self) -> Result<Id> {
        self.sink.put_held(GitKind::Tree, &TreePath::root(), Bytes::new())
    }

    fn tree(
        &mut self,
        source: &dyn Source,
        dir: DirRef,
        path: &mut TreePath,
        quirks: &Quirks,
    ) -> Result<Option<Id>> {
        let is_usual = !quirks.touch(path);
        if let Some(known) = self.trees.get(&dir.id).filter(|_| is_usual) {
            return Ok(*known);
        }
        let odd = quirks.at(path);
        let mut rows: Vec<(&[u8], Name, Id)> = Vec::with_capacity(dir.entries.min(4096) as usize);
        for item in dir.entries(source) {
            let (name, entry) = item?;
            let spelled = odd.and_then(|odd| odd.modes.get(&name));
            let is_left_out = spelled.is_none() && !self.keeps_reserved && is_reserved(&name);
            path.push(&name);
            let id = match entry.as_dir() {
                _ if is_left_out => None,
                Some(dir) if dir.entries == 0 && spelled.is_some() => Some(self.empty_tree()?),
                Some(dir) => with_stack(|| self.tree(source, dir, path, quirks))?,
                None => self.leaf(source, &entry, path)?,
            };
            self.losses.note(path, &name, &entry, id.is_some());
            path.pop();
            if let Some((id, mode)) = id.zip(GitMode::of(&entry)) {
                rows.push((spelled.map_or(mode.octal().as_bytes(), |mode| mode), name, id));
            }
        }
        let body = tree_body(&rows, odd.map_or(&[], |odd| &odd.order));
        let id = (!rows.is_empty()).then(|| self.sink.put_held(GitKind::Tree, path, body));
        let id = id.transpose()?;
        if is_usual {
            self.trees.insert(dir.id, id);
        }
        Ok(id)
    }
}

fn tree_body(rows: &[(&[u8], Name, Id)], odd_order: &[Name]) -> Bytes {
    let items =
        rows.iter().map(|(octal, name, id)| TreeItem { octal, name: name.as_bytes(), id: *id });
    let mut items: Vec<TreeItem> = items.collect();
    items.sort_by(TreeItem::git_order);
    if !odd_order.is_empty() {
        let ranks: HashMap<&[u8], usize> = odd_order.iter().map(Name::as_bytes).zip(0..).collect();
        items.sort_by_key(|item| ranks.get(item.name));
    }
    let mut body = Vec::with_capacity(items.iter().map(|item| item.name.len() + 28).sum());
    for item in items {
        for part in [item.octal, b" ", item.name, b"\0", &item.id.0] {
            body.extend_from_slice(part);
        }
    }
    body.into()
}

/// Writes out a file of any size, and stops if the user does.
pub(in crate::git) fn copy_file(
    source: &dyn Source,
    file: FileRef,
    out: &mut dyn io::Write,
    progress: &dyn Progress,
) -> Result<()> {
    const STEP: usize = 1 << 20;
    (0..file.size).step_by(STEP).try_for_each(|offset| {
        out.write_all(&file.read(source, offset, STEP)?)?;
        progress.advance(0)
    })
}
