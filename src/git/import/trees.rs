//! Turning a Git tree into a directory, at a cost that follows what the commit changed.
//!
//! An entry that a parent has unchanged at the same path is taken from the first such parent,
//! mtime and all. Every other entry gets the time of the commit. `mtimes.rs` must agree.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use super::left_behind::{LeftBehind, Omission};
use super::lfs::store_lfs_content;
use crate::error::{Context, Error, Result};
use crate::git::format::lfs::{LFS_XATTR, LfsPointer, lfs_mark_start};
use crate::git::format::mode::GitMode;
use crate::git::format::object::GitKind;
use crate::git::format::tree::{GitTree, GitTreeEntry, MAX_DEPTH, checked_name, is_dot_git};
use crate::git::mapping::anomalies::TreeAnomalies;
use crate::git::repository::GitRepository;
use crate::object::{
    Content, DirRef, Entry, FileRef, Id, Name, Sink, Time, TreePath, quote, with_stack, write_bytes,
};
use crate::progress::Progress;
use crate::store::Cache;

const TREE_CACHE_BYTES: usize = 48 << 20;
const BLOB_CACHE_BYTES: usize = 16 << 20;
/// What one remembered blob costs, with the cache's own links.
const BYTES_PER_CACHED_BLOB: usize = 128;

/// A parent commit's tree, in both forms.
pub(super) struct ParentTree {
    pub git_id: Id,
    pub root: Entry,
    pub anomalies: TreeAnomalies,
}

pub(super) struct ConvertedTree {
    pub root: Entry,
    pub anomalies: TreeAnomalies,
}

/// Converts the trees of one import, and caches what the next commits are likely to need.
pub(super) struct TreeConverter<'a> {
    git: &'a GitRepository,
    sink: &'a dyn Sink,
    progress: &'a dyn Progress,
    trees: Cache<Id, Arc<GitTree>>,
    blobs: Cache<Id, ConvertedBlob>,
    lfs_dir: PathBuf,
    pub left_behind: LeftBehind,
}

/// What a blob becomes as a regular file.
#[derive(Clone)]
struct ConvertedBlob {
    file: FileRef,
    /// If it is a Git LFS file, its pointer, or nothing where that has the usual spelling.
    lfs_spelling: Option<Bytes>,
}

/// One parent's version of the directory that is being converted, in both forms.
struct ParentDir<'a> {
    git: Arc<GitTree>,
    dir: DirRef,
    /// Those of the parent's whole tree.
    anomalies: &'a TreeAnomalies,
}

/// The conversion of one commit's tree.
struct TreeConversion<'a> {
    converter: &'a TreeConverter<'a>,
    time: Time,
    /// What is being converted. After a failure, that is where it failed.
    path: TreePath,
    depth: usize,
    anomalies: TreeAnomalies,
}

impl<'a> TreeConverter<'a> {
    pub fn new(git: &'a GitRepository, sink: &'a dyn Sink, progress: &'a dyn Progress) -> Self {
        Self {
            git,
            sink,
            progress,
            trees: Cache::new(TREE_CACHE_BYTES),
            blobs: Cache::new(BLOB_CACHE_BYTES),
            lfs_dir: git.lfs_dir(),
            left_behind: LeftBehind::default(),
        }
    }

    /// Converts the root tree of a commit that was made at `time`.
    pub fn convert(&self, tree: Id, parents: &[ParentTree], time: Time) -> Result<ConvertedTree> {
        let path = TreePath::root();
        let mut anomalies = TreeAnomalies::default();
        if let Some(same) = parents.iter().find(|parent| parent.git_id == tree) {
            anomalies.inherit(&same.anomalies, &path);
            return Ok(ConvertedTree { root: same.root.clone(), anomalies });
        }
        let mut parent_dirs = Vec::new();
        for parent in parents {
            if let Some(dir) = parent.root.as_dir() {
                let git = self.tree(parent.git_id)?;
                parent_dirs.push(ParentDir { git, dir, anomalies: &parent.anomalies });
            }
        }
        let mut conversion = TreeConversion { converter: self, time, path, depth: 0, anomalies };
        let dir =
            conversion.dir(tree, &parent_dirs).context(|| format!("at {}", conversion.path))?;
        let root = GitMode::Tree.entry(Content::Dir(dir), time);
        Ok(ConvertedTree { root, anomalies: conversion.anomalies })
    }

    /// The directories that `parents` have under `name`.
    fn subdirs<'p>(&self, parents: &[ParentDir<'p>], name: &[u8]) -> Result<Vec<ParentDir<'p>>> {
        let mut subdirs = Vec::new();
        for parent in parents {
            let Some(in_git) = parent.git.get(name) else { continue };
            let entry = parent.dir.get(self.sink, name)?;
            if let Some(dir) = entry.as_ref().and_then(Entry::as_dir) {
                let git = self.tree(in_git.id)?;
                subdirs.push(ParentDir { git, dir, anomalies: parent.anomalies });
            }
        }
        Ok(subdirs)
    }

    fn tree(&self, id: Id) -> Result<Arc<GitTree>> {
        if let Some(tree) = self.trees.get(&id) {
            return Ok(tree);
        }
        let tree = Arc::new(GitTree::parse(self.git.read(GitKind::Tree, id)?)?);
        self.trees.insert(id, tree.clone(), tree.memory_bytes());
        Ok(tree)
    }

    fn store_blob(&self, id: Id, path: &TreePath) -> Result<ConvertedBlob> {
        if let Some(converted) = self.blobs.get(&id) {
            return Ok(converted);
        }
        let blob = self.git.read(GitKind::Blob, id)?;
        let converted = match self.store_lfs_file(&blob, path)? {
            Some(converted) => converted,
            None => ConvertedBlob { file: write_bytes(self.sink, &blob)?, lfs_spelling: None },
        };
        self.blobs.insert(id, converted.clone(), BYTES_PER_CACHED_BLOB);
        Ok(converted)
    }

    /// `None` unless `blob` is a Git LFS pointer whose content is at hand.
    fn store_lfs_file(&self, blob: &[u8], path: &TreePath) -> Result<Option<ConvertedBlob>> {
        let Some(pointer) = LfsPointer::parse(blob) else { return Ok(None) };
        let Some(file) = store_lfs_content(self.sink, &self.lfs_dir, &pointer, self.progress)?
        else {
            self.left_behind.note(Omission::LfsMissing, path);
            return Ok(None);
        };
        let is_usual = blob == pointer.usual_blob()
            && file.size > 0
            && !LfsPointer::is_stored_in(self.sink, file)?;
        let lfs_spelling = Some(if is_usual { Bytes::new() } else { Bytes::copy_from_slice(blob) });
        Ok(Some(ConvertedBlob { file, lfs_spelling }))
    }

    /// `None` if Linux cannot have a symlink whose target is this blob.
    fn symlink(&self, id: Id) -> Result<Option<Content>> {
        Ok(Content::symlink(&self.git.read(GitKind::Blob, id)?))
    }
}

impl TreeConversion<'_> {
    /// Converts the tree `id`, by editing the first parent's directory where the Git trees differ.
    fn dir(&mut self, id: Id, parents: &[ParentDir]) -> Result<DirRef> {
        if self.depth > MAX_DEPTH {
            // So long a path would swamp the message.
            self.path = TreePath::root();
            return Err(Error::failed(format!("directories nest over {MAX_DEPTH} deep")));
        }
        let tree = self.converter.tree(id)?;
        if !tree.unsorted_names.is_empty() {
            self.anomalies.at_mut(&self.path).unsorted_names.clone_from(&tree.unsorted_names);
        }
        let first = parents.first();
        let to_inherit =
            first.map(|first| first.anomalies).filter(|anomalies| anomalies.any_within(&self.path));

        // Both trees list their entries by name, so one pass compares them and sorts the edits.
        let mut old_entries = first.into_iter().flat_map(|first| first.git.entries()).peekable();
        let mut edits = Vec::new();
        for new in tree.entries() {
            while let Some(removed) = old_entries.next_if(|old| old.name < new.name) {
                edits.push((checked_name(removed.name)?, None));
            }
            let old = old_entries.next_if(|old| old.name == new.name);
            if old != Some(new) {
                let name = checked_name(new.name)?;
                let entry = self.changed_entry(&name, new, parents)?;
                edits.push((name, Some(entry)));
            } else if let Some(anomalies) = to_inherit {
                self.anomalies.inherit(anomalies, &self.path.join(&checked_name(new.name)?));
            }
        }
        for removed in old_entries {
            edits.push((checked_name(removed.name)?, None));
        }
        let base = first.map_or_else(DirRef::empty, |first| first.dir);
        base.edit(self.converter.sink, edits)
    }

    /// Converts an entry that the first parent does not have as it is.
    fn changed_entry(
        &mut self,
        name: &Name,
        git: GitTreeEntry,
        parents: &[ParentDir],
    ) -> Result<Entry> {
        self.converter.progress.advance(0)?;
        for merged in parents.iter().skip(1) {
            if merged.git.get(git.name) == Some(git)
                && let Some(entry) = merged.dir.get(self.converter.sink, git.name)?
            {
                self.anomalies.inherit(merged.anomalies, &self.path.join(name));
                return Ok(entry);
            }
        }
        self.path.push(name);
        let entry = self.new_entry(git, parents)?;
        self.path.pop();
        if !is_canonical(name, &entry, git.octal) {
            let octal = Bytes::copy_from_slice(git.octal);
            self.anomalies.at_mut(&self.path).modes.insert(name.clone(), octal);
        }
        Ok(entry)
    }

    /// Converts an entry that no parent has as it is.
    fn new_entry(&mut self, git: GitTreeEntry, parents: &[ParentDir]) -> Result<Entry> {
        let converter = self.converter;
        let mode = GitMode::parse(git.octal)
            .ok_or_else(|| Error::failed(format!("the mode {} is unknown", quote(git.octal))))?;
        let content = match mode {
            GitMode::File | GitMode::Executable => {
                let ConvertedBlob { file, lfs_spelling } =
                    converter.store_blob(git.id, &self.path)?;
                let mut entry = mode.entry(Content::File(file), self.time);
                if let Some(spelling) = lfs_spelling {
                    let mark = [&lfs_mark_start(&self.path)[..], &spelling].concat();
                    // A name and a pointer are far below the limit.
                    _ = entry.attrs.xattrs.set(LFS_XATTR, &mark);
                }
                return Ok(entry);
            }
            GitMode::Submodule => {
                converter.left_behind.note(Omission::Submodule, &self.path);
                Content::Submodule(git.id)
            }
            GitMode::Symlink => {
                let Some(symlink) = converter.symlink(git.id)? else {
                    // It becomes a file that holds the target. Its mode is then an anomaly.
                    let target = converter.git.read(GitKind::Blob, git.id)?;
                    let file = Content::File(write_bytes(converter.sink, &target)?);
                    return Ok(GitMode::File.entry(file, self.time));
                };
                symlink
            }
            GitMode::Tree => {
                let subdirs = converter.subdirs(parents, git.name)?;
                self.depth += 1;
                let dir = with_stack(|| self.dir(git.id, &subdirs))?;
                self.depth -= 1;
                Content::Dir(dir)
            }
        };
        Ok(mode.entry(content, self.time))
    }
}

/// Whether an export would write `entry`, and with the mode `octal`, if told nothing more.
fn is_canonical(name: &Name, entry: &Entry, octal: &[u8]) -> bool {
    let has_usual_mode = GitMode::of(entry).is_some_and(|mode| mode.octal().as_bytes() == octal);
    let is_empty_dir = entry.as_dir().is_some_and(|dir| dir.entries == 0);
    has_usual_mode && !is_dot_git(name) && !is_empty_dir
}
