//! Ordinary directories, into revisions and out of them.
//!
//! A snapshot first takes a [`survey`] of names and metadata on all cores, and then one thread
//! reads what the [`stat_cache`] cannot vouch for. Everything is reached from a descriptor, one
//! name at a time, so no symlink is followed and no path is too long.

mod checkout;
mod handle;
mod links;
mod opener;
mod reader;
mod snapshot;
mod stat;
mod stat_cache;
mod survey;
mod tree_builder;

pub(crate) use checkout::checkout;
pub(crate) use snapshot::{DirectorySnapshot, Selection, snapshot_directory};

use crate::error::Error;
use crate::object::TreePath;

/// One path that was not copied in full. The work went on without it.
pub(crate) struct Problem {
    pub path: TreePath,
    pub error: Error,
}

impl From<rustix::io::Errno> for Error {
    fn from(errno: rustix::io::Errno) -> Self {
        std::io::Error::from(errno).into()
    }
}
