//! The mount's namespace, with one file for each top-level directory. Nothing here needs a mount.
//!
//! `holds` has what the kernel holds of it, and `ledger` the same for the next daemon.

mod at;
mod catalog;
mod changes;
mod dates;
mod documents;
mod handles;
mod history;
mod holds;
mod info;
mod ino;
mod inodes;
mod ledger;
mod listings;
mod namespace;
mod node;
mod open_files;
mod record;
mod refs;
mod revs;
mod root;
mod root_option;
mod stat;
mod takeover;
#[cfg(test)]
mod tests;
mod top;

pub(crate) use handles::{hold_by_number, parent_of};
pub(crate) use ino::Ino;
pub(crate) use ledger::new_ledger_files;
pub(crate) use namespace::{Access, Found, Lookup, View, WatchedFolders};
pub(crate) use open_files::Handle;
pub(crate) use root_option::{follow_top, with_root};
pub(crate) use takeover::{release_miscounted, resume_view, shorten_ledger, start_ledger};
