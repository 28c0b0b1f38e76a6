//! Packs: immutable files of objects, each of which can be read with no other file.
//!
//! A pack is its groups, its index blocks, a table and a trailer, in that order. All but the
//! trailer are sealed sections. `docs/remote-format.md` has the bytes.

pub(super) mod block;
mod filter;
pub(super) mod group;
pub(super) mod reader;
pub(super) mod record;
pub(super) mod salvage;
pub(super) mod table;
#[cfg(test)]
mod tests;
pub(super) mod writer;
