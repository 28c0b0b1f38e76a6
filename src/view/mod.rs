//! The mount's namespace, with one file for each top-level directory. Nothing here needs a mount.

mod at;
mod catalog;
mod changes;
mod dates;
mod documents;
mod history;
mod info;
mod inodes;
mod listings;
mod namespace;
mod node;
mod refs;
mod revs;
mod root;
mod top;

pub(crate) use inodes::Ino;
pub(crate) use namespace::{Found, Lookup, View};
pub(crate) use top::Landmarks;
