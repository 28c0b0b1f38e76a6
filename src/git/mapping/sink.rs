//! Where rendered Git objects go: into a pack, into a stream, or nowhere.

use std::io::Write;

use bytes::Bytes;

use crate::error::Result;
use crate::git::format::lfs::LfsPointer;
use crate::git::format::object::GitKind;
use crate::object::{FileRef, Id, Source, TreePath};
use crate::progress::Progress;

const COPY_STEP_BYTES: usize = 1 << 20;

/// An object on its way to Git.
pub(in crate::git) struct GitObject<'a> {
    pub kind: GitKind,
    pub id: Id,
    /// Where a tree or blob was first met. A pack chooses the base of a delta by it.
    pub path: &'a TreePath,
    pub body: GitBody<'a>,
}

pub(in crate::git) enum GitBody<'a> {
    InMemory(Bytes),
    /// A large file, to be read with [`copy_file`].
    InStore(FileRef, &'a dyn Source),
}

/// Takes objects, each after those that it names. One may come more than once.
pub(in crate::git) trait GitSink {
    fn put(&mut self, object: GitObject) -> Result<()>;

    /// Takes the content that a Git LFS pointer stands for.
    fn put_lfs(&mut self, pointer: &LfsPointer, file: FileRef, source: &dyn Source) -> Result<()>;

    /// Puts an object that is in memory, and returns its id.
    fn put_bytes(&mut self, kind: GitKind, path: &TreePath, body: Bytes) -> Result<Id> {
        let id = kind.id_of(&body);
        self.put(GitObject { kind, id, path, body: GitBody::InMemory(body) })?;
        Ok(id)
    }
}

/// The sink of those who want only the ids.
pub(in crate::git) struct Discard;

impl GitSink for Discard {
    fn put(&mut self, _: GitObject) -> Result<()> {
        Ok(())
    }

    fn put_lfs(&mut self, _: &LfsPointer, _: FileRef, _: &dyn Source) -> Result<()> {
        Ok(())
    }
}

/// Writes out a file of any size, and stops if the user does.
pub(in crate::git) fn copy_file(
    source: &dyn Source,
    file: FileRef,
    out: &mut dyn Write,
    progress: &dyn Progress,
) -> Result<()> {
    for offset in (0..file.size).step_by(COPY_STEP_BYTES) {
        out.write_all(&file.read(source, offset, COPY_STEP_BYTES)?)?;
        progress.advance(0)?;
    }
    Ok(())
}
