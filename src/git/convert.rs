//! Turning a Git tree into a directory, at a cost that follows what the commit changed.
//!
//! An entry that a parent has unchanged at the same path is taken from the first such parent,
//! mtime and all. Every other entry gets the time of the commit.

use std::sync::Arc;

use bytes::Bytes;

use super::tree::{GitTree, TreeItem, is_reserved};
use super::{GitKind, GitMode, GitRepository, MAX_DEPTH, Quirks, checked_name};
use crate::error::{Context, Error, Result};
use crate::object::{
    Content, DirRef, Entry, FileRef, Id, Name, Sink, Time, TreePath, quote, with_stack, write_bytes,
};
use crate::progress::Progress;
use crate::store::Cache;

const TREE_CACHE_BYTES: usize = 48 << 20;
const BLOB_CACHE_BYTES: usize = 16 << 20;
/// What one remembered blob costs, with the cache's own links.
const BLOB_WEIGHT: usize = 128;

/// A parent commit's tree, in both forms.
pub(super) struct ParentTree {
    pub git: Id,
    pub root: Entry,
    pub quirks: Quirks,
}

pub(super) struct Converter<'a> {
    git: &'a GitRepository,
    sink: &'a dyn Sink,
    progress: &'a dyn Progress,
    trees: Cache<Id, Arc<GitTree>>,
    blobs: Cache<Id, FileRef>,
}

/// One parent's version of the directory that is being converted.
struct Base<'a> {
    git: Arc<GitTree>,
    dir: DirRef,
    quirks: &'a Quirks,
}

/// The conversion of one commit's tree.
struct Walk<'a> {
    converter: &'a Converter<'a>,
    time: Time,
    /// Where the walk is. After a failure, that is where it failed.
    path: TreePath,
    depth: usize,
    quirks: Quirks,
}

impl<'a> Converter<'a> {
    pub fn new(git: &'a GitRepository, sink: &'a dyn Sink, progress: &'a dyn Progress) -> Self {
        let (trees, blobs) = (Cache::new(TREE_CACHE_BYTES), Cache::new(BLOB_CACHE_BYTES));
        Self { git, sink, progress, trees, blobs }
    }

    pub fn root(&self, tree: Id, parents: &[ParentTree], time: Time) -> Result<(Entry, Quirks)> {
        let (path, quirks) = (TreePath::root(), Quirks::default());
        let mut walk = Walk { converter: self, time, path, depth: 0, quirks };
        if let Some(same) = parents.iter().find(|parent| parent.git == tree) {
            walk.quirks.inherit(&same.quirks, &walk.path);
            return Ok((same.root.clone(), walk.quirks));
        }
        let mut bases = Vec::new();
        for parent in parents {
            bases.extend(self.base(parent.git, Some(&parent.root), &parent.quirks)?);
        }
        let dir = walk.dir(tree, &bases).context(|| format!("at {}", walk.path))?;
        Ok((GitMode::Tree.entry(Content::Dir(dir), time), walk.quirks))
    }

    fn base<'q>(
        &self,
        git: Id,
        entry: Option<&Entry>,
        quirks: &'q Quirks,
    ) -> Result<Option<Base<'q>>> {
        let dir = entry.and_then(Entry::as_dir);
        dir.map(|dir| Ok(Base { git: self.tree(git)?, dir, quirks })).transpose()
    }

    fn tree(&self, id: Id) -> Result<Arc<GitTree>> {
        if let Some(tree) = self.trees.get(&id) {
            return Ok(tree);
        }
        let tree = Arc::new(GitTree::parse(self.git.read(GitKind::Tree, id)?)?);
        self.trees.insert(id, tree.clone(), tree.weight());
        Ok(tree)
    }

    fn file(&self, id: Id) -> Result<FileRef> {
        if let Some(file) = self.blobs.get(&id) {
            return Ok(file);
        }
        let file = write_bytes(self.sink, &self.git.read(GitKind::Blob, id)?)?;
        self.blobs.insert(id, file, BLOB_WEIGHT);
        Ok(file)
    }

    /// A symlink, or a file with the target in it if Linux could not have such a link.
    fn symlink(&self, id: Id) -> Result<Content> {
        let link = Content::symlink(&self.git.read(GitKind::Blob, id)?);
        link.map_or_else(|| self.file(id).map(Content::File), Ok)
    }
}

impl Walk<'_> {
    /// Edits the first base into the tree `id`.
    fn dir(&mut self, id: Id, bases: &[Base]) -> Result<DirRef> {
        if self.depth > MAX_DEPTH {
            self.path = TreePath::root();
            return Err(Error::failed(format!("directories nest over {MAX_DEPTH} deep")));
        }
        let tree = self.converter.tree(id)?;
        if !tree.odd_order.is_empty() {
            self.quirks.at_mut(&self.path).order.clone_from(&tree.odd_order);
        }
        let first = bases.first();
        let odd_base = first.map(|base| base.quirks).filter(|quirks| quirks.touch(&self.path));
        let mut before = first.into_iter().flat_map(|base| base.git.items()).peekable();
        let mut edits = Vec::new();
        for item in tree.items() {
            while let Some(gone) = before.next_if(|old| old.name < item.name) {
                edits.push((checked_name(gone.name)?, None));
            }
            if before.next_if(|old| old.name == item.name) != Some(item) {
                let name = checked_name(item.name)?;
                edits.push((name.clone(), Some(self.changed(name, item, bases)?)));
            } else if let Some(quirks) = odd_base {
                self.quirks.inherit(quirks, &self.path.join(&checked_name(item.name)?));
            }
        }
        for gone in before {
            edits.push((checked_name(gone.name)?, None));
        }
        first.map_or_else(DirRef::empty, |base| base.dir).edit(self.converter.sink, edits)
    }

    /// The entry for an item that the first base does not have as it is.
    fn changed(&mut self, name: Name, item: TreeItem, bases: &[Base]) -> Result<Entry> {
        self.converter.progress.advance(0)?;
        for base in bases.iter().skip(1).filter(|base| base.git.get(item.name) == Some(item)) {
            if let Some(entry) = base.dir.get(self.converter.sink, item.name)? {
                self.quirks.inherit(base.quirks, &self.path.join(&name));
                return Ok(entry);
            }
        }
        self.path.push(&name);
        let entry = self.fresh(item, bases)?;
        self.path.pop();
        let is_usual =
            GitMode::of(&entry).is_some_and(|mode| mode.octal().as_bytes() == item.octal);
        if !is_usual || is_reserved(&name) || entry.as_dir().is_some_and(|dir| dir.entries == 0) {
            self.quirks.at_mut(&self.path).modes.insert(name, Bytes::copy_from_slice(item.octal));
        }
        Ok(entry)
    }

    fn fresh(&mut self, item: TreeItem, bases: &[Base]) -> Result<Entry> {
        let converter = self.converter;
        let mode = GitMode::parse(item.octal)
            .ok_or_else(|| Error::failed(format!("the mode {} is unknown", quote(item.octal))))?;
        let content = match mode {
            GitMode::File | GitMode::Executable => Content::File(converter.file(item.id)?),
            GitMode::Submodule => Content::Submodule(item.id),
            GitMode::Symlink => match converter.symlink(item.id)? {
                file @ Content::File(_) => return Ok(GitMode::File.entry(file, self.time)),
                link => link,
            },
            GitMode::Tree => {
                let mut below = Vec::new();
                for base in bases {
                    let Some(old) = base.git.get(item.name) else { continue };
                    let entry = base.dir.get(converter.sink, item.name)?;
                    below.extend(converter.base(old.id, entry.as_ref(), base.quirks)?);
                }
                self.depth += 1;
                let dir = with_stack(|| self.dir(item.id, &below))?;
                self.depth -= 1;
                Content::Dir(dir)
            }
        };
        Ok(mode.entry(content, self.time))
    }
}
