//! Objects as bytes, and the two traits through which they come and go.

use std::sync::Arc;

use bytes::Bytes;

use super::children::{Role, children_of};
use super::codec::Encode;
use super::commit::Commit;
use super::dir_page::DirPage;
use super::entry::FileRef;
use super::file::FileObject;
use super::id::{CommitId, DirId, FileId, Id};
use super::object_kind::ObjectKind;
use super::parts::{Part, chunks_of, parts_of};
use crate::error::{Context, Error, Result};

/// The largest payload of any object, in bytes. Only a commit with a vast message comes near it.
pub(crate) const MAX_OBJECT: usize = 16 << 20;

/// An object's kind and encoded payload.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Object {
    pub kind: ObjectKind,
    pub payload: Bytes,
}

impl Object {
    /// Decodes the payload, which must be of the given kind. `id` is for the error.
    pub fn decode<T: Encode>(self, kind: ObjectKind, id: Id) -> Result<T> {
        if self.kind != kind {
            return Err(Error::damage(format!("object {id} is a {:?}, not a {kind:?}", self.kind)));
        }
        T::from_bytes(self.payload).context(|| format!("object {id}"))
    }

    /// The objects that this one needs in order to be read whole, in the order of a walk.
    /// A commit needs its root directory; its parents are not counted.
    pub fn parts(&self) -> Result<Vec<Part>> {
        parts_of(self.kind, self.payload.clone())
    }

    /// Those of its parts that are chunks, with their lengths.
    pub fn chunks(&self) -> Result<Vec<FileRef>> {
        chunks_of(self.kind, self.payload.clone())
    }

    /// The same objects as [`parts`](Self::parts), each with its role.
    pub fn children(&self) -> Result<Vec<(Role, Id)>> {
        children_of(self.kind, self.payload.clone())
    }
}

/// Where objects are read from. What it returns has the id that was asked for.
pub(crate) trait Source: Sync {
    fn object(&self, id: Id) -> Result<Object>;

    fn dir_page(&self, id: DirId) -> Result<Arc<DirPage>> {
        self.object(id.0)?.decode(ObjectKind::DirPage, id.0).map(Arc::new)
    }

    fn file_object(&self, id: FileId) -> Result<FileObject> {
        FileObject::decode(self.object(id.0)?, id)
    }

    fn commit(&self, id: CommitId) -> Result<Commit> {
        self.object(id.0)?.decode(ObjectKind::Commit, id.0)
    }
}

/// Where objects are written to. What was put can be read back at once.
pub(crate) trait Sink: Source {
    fn put(&self, kind: ObjectKind, payload: &[u8]) -> Result<Id>;

    fn put_commit(&self, commit: &Commit) -> Result<CommitId> {
        let payload = commit.to_bytes();
        // Never store what the decoder would refuse.
        if Commit::from_bytes(payload.clone()).is_err() {
            return Err(Error::failed("the commit has too many parents or headers"));
        }
        self.put(ObjectKind::Commit, &payload).map(CommitId)
    }
}
