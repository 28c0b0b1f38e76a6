//! Ids, the canonical encoding, and the trees that files and directories are made of.
//!
//! Nothing here does I/O: objects come from a [`Source`] and go to a [`Sink`].

mod children;
mod chunker;
mod codec;
mod commit;
mod dir;
mod dir_page;
mod entry;
mod file;
mod file_page;
mod hashing;
mod id;
#[cfg(any(target_arch = "x86_64", test))]
mod lanes;
mod name;
mod object_kind;
mod page;
mod pager;
mod parts;
mod scratch;
mod source;
mod stack;
#[cfg(test)]
mod tests;
mod time;

pub(crate) use children::Role;
pub(crate) use chunker::{Span, write_bytes, write_spans};
pub(crate) use codec::{Decoder, Encode, Encoder, malformed};
pub(crate) use commit::{Author, Commit, Header};
pub(crate) use dir_page::DirPage;
pub(crate) use entry::{
    Attrs, Content, Device, DirRef, Entry, FileRef, Kind, Link, LinkId, Owner, Xattrs,
};
pub(crate) use file::{FileObject, SeekTarget};
pub(crate) use file_page::FilePage;
pub(crate) use hashing::ids_of;
pub(crate) use id::{CommitId, DirId, FileId, Id};
pub(crate) use name::{Name, TreePath, quote};
pub(crate) use object_kind::ObjectKind;
pub(crate) use parts::Part;
pub(crate) use scratch::Scratch;
pub(crate) use source::{MAX_OBJECT, Object, Sink, Source};
pub(crate) use stack::with_stack;
pub(crate) use time::Time;
