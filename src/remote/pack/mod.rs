//! Packs: immutable files of objects, in which one object is found with two small reads.
//!
//! A pack is groups, index blocks, a table and a trailer. `docs/remote-format.md` has the bytes.

mod group;
mod index;
mod reader;
mod table;
#[cfg(test)]
mod tests;
mod writer;

pub(super) use group::Group;
pub(super) use index::{Block, Slot};
pub(super) use reader::{Pack, Ranges, Tail};
pub(super) use table::{Listing, PackName, PackedCommit};
pub(super) use writer::PackWriter;
