//! The mount's namespace, with one file for each top-level directory. Nothing here needs a mount.

mod catalog;
mod documents;
mod info;
mod inodes;
mod namespace;
mod node;
mod revs;
mod root;

pub(crate) use inodes::Ino;
pub(crate) use namespace::{Found, Lookup, View};
