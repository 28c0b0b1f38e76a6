//! Three-way merging of stored trees. Nothing here moves a branch or touches `work/`.
//!
//! `bases` chooses the tree to merge against. `tree` merges directories name by name, and leaves
//! all else to `file`, which tries `lines` for a text. Wherever there is a pair, ours is first.

mod bases;
mod conflict;
mod file;
mod lines;
mod metadata;
mod moves;
#[cfg(test)]
mod tests;
mod three_way;
mod tree;

pub(crate) use bases::merge_base;
pub(crate) use conflict::{Conflict, ConflictKind, OnConflict, Sides};
pub(crate) use tree::{MergedTree, merge_trees};
