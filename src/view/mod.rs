//! The mount's namespace, with one file for each top-level directory. Nothing here needs a mount.

mod at;
mod catalog;
mod changes;
mod dates;
mod documents;
mod history;
mod info;
mod ino;
mod inodes;
mod listings;
mod namespace;
mod node;
mod refs;
mod revs;
mod root;
mod root_option;
mod stat;
#[cfg(test)]
mod tests;
mod top;

pub(crate) use ino::Ino;
pub(crate) use namespace::{Found, Lookup, View, WatchedFolders};
pub(crate) use root_option::with_root;
