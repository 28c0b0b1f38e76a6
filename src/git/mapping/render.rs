//! Rendering directories and files as Git trees and blobs.
//!
//! Their Git ids are remembered, so a commit costs only as much as it changed.

use bytes::Bytes;
use ring::digest::{self, SHA256};
use rustc_hash::FxHashMap;

use super::anomalies::TreeAnomalies;
use super::losses::Losses;
use super::sink::{Discard, GitBody, GitObject, GitSink, copy_file};
use crate::error::{Error, Result};
use crate::git::format::lfs::{LFS_XATTR, LfsPointer, lfs_mark_start};
use crate::git::format::mode::GitMode;
use crate::git::format::object::{GitHasher, GitKind};
use crate::git::format::tree::{GitTreeEntry, is_dot_git, tree_body};
use crate::object::{
    Content, DirId, DirRef, Entry, FileId, FileRef, Id, Name, Source, TreePath, with_stack,
};
use crate::progress::Progress;

/// A larger file is read twice, for its id and for the sink, rather than held in memory.
const MAX_IN_MEMORY_BYTES: u64 = 8 << 20;
/// The most entries of a directory for which room is reserved before they have been read.
const MAX_RESERVED_ENTRIES: u64 = 4096;

pub(in crate::git) struct GitRenderer<'a, S> {
    pub sink: S,
    pub losses: Losses,
    progress: &'a dyn Progress,
    /// Whether entries named `.git` stay in.
    keeps_dot_git: bool,
    blob_ids: FxHashMap<FileId, Id>,
    lfs_pointers: FxHashMap<FileId, LfsPointer>,
    /// Only canonical trees are here. `None` if Git can hold nothing of the directory.
    tree_ids: FxHashMap<DirId, Option<Id>>,
}

/// An entry of the tree that is being rendered.
struct RenderedEntry<'a> {
    octal: &'a [u8],
    name: Name,
    id: Id,
}

impl RenderedEntry<'_> {
    fn borrowed(&self) -> GitTreeEntry<'_> {
        GitTreeEntry { octal: self.octal, name: self.name.as_bytes(), id: self.id }
    }
}

impl<'a> GitRenderer<'a, Discard> {
    /// One that finds the ids which imported trees have in Git.
    pub fn for_import(progress: &'a dyn Progress) -> Self {
        Self { keeps_dot_git: true, ..Self::new(Discard, progress) }
    }

    /// Saves reading a file whose Git id is known.
    pub fn remember_blob(&mut self, file: FileRef, id: Id) {
        self.blob_ids.insert(file.id, id);
    }
}

impl<'a, S: GitSink> GitRenderer<'a, S> {
    pub fn new(sink: S, progress: &'a dyn Progress) -> Self {
        Self {
            sink,
            losses: Losses::default(),
            progress,
            keeps_dot_git: false,
            blob_ids: FxHashMap::default(),
            lfs_pointers: FxHashMap::default(),
            tree_ids: FxHashMap::default(),
        }
    }

    /// Renders a directory with all that it holds, even if it is empty, and returns the tree's id.
    pub fn root(
        &mut self,
        source: &dyn Source,
        dir: DirRef,
        anomalies: &TreeAnomalies,
    ) -> Result<Id> {
        match self.tree(source, dir, &mut TreePath::root(), anomalies)? {
            Some(id) => Ok(id),
            None => self.empty_tree(),
        }
    }

    /// Renders a file, a symlink or a submodule, and returns its id. `None` for any other entry.
    pub fn leaf(
        &mut self,
        source: &dyn Source,
        entry: &Entry,
        path: &TreePath,
    ) -> Result<Option<Id>> {
        Ok(Some(match &entry.content {
            Content::File(file) => match lfs_spelling(source, entry, path)? {
                Some(spelling) => self.lfs_pointer(source, *file, spelling, path)?,
                None => self.blob(source, *file, path)?,
            },
            Content::Symlink(target) => self.sink.put_bytes(GitKind::Blob, path, target.clone())?,
            Content::Submodule(commit) => *commit,
            _ => return Ok(None),
        }))
    }

    fn blob(&mut self, source: &dyn Source, file: FileRef, path: &TreePath) -> Result<Id> {
        if let Some(id) = self.blob_ids.get(&file.id) {
            return Ok(*id);
        }
        self.progress.advance(0)?;
        let id = if file.size <= MAX_IN_MEMORY_BYTES {
            let body = file.read(source, 0, file.size as usize)?;
            self.sink.put_bytes(GitKind::Blob, path, body)?
        } else {
            let mut hasher = GitHasher::new(GitKind::Blob, file.size);
            copy_file(source, file, &mut hasher, self.progress)?;
            let id = hasher.finish();
            let body = GitBody::InStore(file, source);
            self.sink.put(GitObject { kind: GitKind::Blob, id, path, body })?;
            id
        };
        self.blob_ids.insert(file.id, id);
        Ok(id)
    }

    /// `spelling` is that of the imported pointer, which counts unless the file has been edited since.
    fn lfs_pointer(
        &mut self,
        source: &dyn Source,
        file: FileRef,
        spelling: &[u8],
        path: &TreePath,
    ) -> Result<Id> {
        let pointer = match self.lfs_pointers.get(&file.id) {
            Some(known) => *known,
            None => {
                let sha256 = sha256_of(source, file, self.progress)?;
                let pointer = LfsPointer { sha256, size: file.size, is_transformed: false };
                self.sink.put_lfs(&pointer, file, source)?;
                self.lfs_pointers.insert(file.id, pointer);
                pointer
            }
        };
        let still_fits = LfsPointer::parse(spelling) == Some(pointer);
        let blob = if still_fits { spelling.to_vec() } else { pointer.usual_blob() };
        self.sink.put_bytes(GitKind::Blob, path, blob.into())
    }

    fn empty_tree(&mut self) -> Result<Id> {
        self.sink.put_bytes(GitKind::Tree, &TreePath::root(), Bytes::new())
    }

    /// Renders the directory at `path`. `None` if Git can hold nothing of it.
    fn tree(
        &mut self,
        source: &dyn Source,
        dir: DirRef,
        path: &mut TreePath,
        anomalies: &TreeAnomalies,
    ) -> Result<Option<Id>> {
        // Anomalies belong to a path in one commit. The same directory may have none elsewhere.
        let is_canonical = !anomalies.any_within(path);
        if is_canonical && let Some(known) = self.tree_ids.get(&dir.id) {
            return Ok(*known);
        }
        let entries = self.tree_entries(source, dir, path, anomalies)?;
        let id = if entries.is_empty() {
            None
        } else {
            let unsorted_names = anomalies.at(path).map_or(&[][..], |here| &here.unsorted_names);
            let entries = entries.iter().map(RenderedEntry::borrowed).collect();
            Some(self.sink.put_bytes(GitKind::Tree, path, tree_body(entries, unsorted_names))?)
        };
        if is_canonical {
            self.tree_ids.insert(dir.id, id);
        }
        Ok(id)
    }

    /// Renders what the directory at `path` holds, and returns the entries that its tree has.
    fn tree_entries<'t>(
        &mut self,
        source: &dyn Source,
        dir: DirRef,
        path: &mut TreePath,
        anomalies: &'t TreeAnomalies,
    ) -> Result<Vec<RenderedEntry<'t>>> {
        let here = anomalies.at(path);
        let mut rendered = Vec::with_capacity(dir.entries.min(MAX_RESERVED_ENTRIES) as usize);
        for child in dir.entries(source) {
            let (name, entry) = child?;
            // A recorded mode also says that Git had the entry, be it empty or named `.git`.
            let recorded_mode = here.and_then(|here| here.modes.get(&name));
            let is_left_out = recorded_mode.is_none() && !self.keeps_dot_git && is_dot_git(&name);
            path.push(&name);
            let id = match entry.as_dir() {
                _ if is_left_out => None,
                Some(below) if below.entries == 0 && recorded_mode.is_some() => {
                    Some(self.empty_tree()?)
                }
                Some(below) => with_stack(|| self.tree(source, below, path, anomalies))?,
                None => self.leaf(source, &entry, path)?,
            };
            if let Some(id) = id
                && let Some(mode) = GitMode::of(&entry)
            {
                self.losses.note_written(path, &entry, mode);
                let octal = recorded_mode.map_or(mode.octal().as_bytes(), |octal| octal);
                rendered.push(RenderedEntry { octal, name, id });
            } else {
                self.losses.note_left_out(path, &name, &entry);
            }
            path.pop();
        }
        Ok(rendered)
    }
}

/// `None` unless the file is to be a Git LFS pointer. Like Git LFS, this leaves an empty file and a pointer as they are.
fn lfs_spelling<'e>(
    source: &dyn Source,
    entry: &'e Entry,
    path: &TreePath,
) -> Result<Option<&'e [u8]>> {
    let mark = entry.attrs.xattrs.get(LFS_XATTR);
    let spelling = mark.and_then(|mark| mark.strip_prefix(&lfs_mark_start(path)[..]));
    let Some(file) = entry.as_file().filter(|_| spelling == Some(b"")) else { return Ok(spelling) };
    let stays = file.size == 0 || LfsPointer::is_stored_in(source, file)?;
    Ok(spelling.filter(|_| !stays))
}

fn sha256_of(source: &dyn Source, file: FileRef, progress: &dyn Progress) -> Result<[u8; 32]> {
    let mut hash = digest::Context::new(&SHA256);
    for offset in (0..file.size).step_by(MAX_IN_MEMORY_BYTES as usize) {
        hash.update(&file.read(source, offset, MAX_IN_MEMORY_BYTES as usize)?);
        progress.advance(0)?;
    }
    hash.finish().as_ref().try_into().map_err(Error::failed)
}
