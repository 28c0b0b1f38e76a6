//! The commands of a stream, as they are parsed. No mark or ref in them has been looked up yet.

use bytes::Bytes;

use super::input::StoredBlob;
use super::path::StreamPath;
use crate::git::format::ident::Ident;
use crate::git::format::mode::GitMode;
use crate::object::Id;

/// A way to name an object.
pub(super) enum ObjectSpec {
    /// `:NUMBER`, which an earlier command gave to its object.
    Mark(u64),
    Id(Id),
    Ref(Bytes),
}

pub(super) enum StreamCommand {
    Blob {
        mark: Option<u64>,
        blob: StoredBlob,
    },
    /// Its file commands are still to be read.
    Commit(Box<CommitCommand>),
    Tag(Box<TagCommand>),
    Reset {
        ref_name: Bytes,
        from: Option<ObjectSpec>,
    },
    Alias {
        mark: u64,
        to: ObjectSpec,
    },
}

pub(super) struct CommitCommand {
    /// The ref that moves to the commit.
    pub ref_name: Bytes,
    pub mark: Option<u64>,
    pub author: Ident,
    pub committer: Ident,
    /// The encoding and the signatures, as the commit has them in Git.
    pub fields: Bytes,
    pub message: Bytes,
    pub from: Option<ObjectSpec>,
    pub merges: Vec<ObjectSpec>,
}

pub(super) struct TagCommand {
    /// Without `refs/tags/`.
    pub name: Bytes,
    pub mark: Option<u64>,
    pub from: ObjectSpec,
    pub tagger: Option<Ident>,
    pub message: Bytes,
}

/// One change to the tree of a commit. `deleteall` is a `Delete` of the root.
pub(super) enum FileCommand {
    Modify { mode: GitMode, data: DataRef, path: StreamPath },
    Delete(StreamPath),
    Copy { from: StreamPath, to: StreamPath },
    Rename { from: StreamPath, to: StreamPath },
}

/// Where the content of a modified file is.
pub(super) enum DataRef {
    Inline(StoredBlob),
    Earlier(ObjectSpec),
}
