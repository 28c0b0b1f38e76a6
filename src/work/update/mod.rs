//! From a stored tree to `work/`: what changes the layer other than through a mount.
//!
//! Each update stages or commits the edits, works out a new stored root from the result, and has
//! `base` put the layer on that. No file data is copied, and no edit is overwritten: `rebase`
//! refuses if one is in the way, and `rescue` commits it and tries again.

pub(super) mod base;
pub(super) mod fork;
pub(super) mod merge;
pub(super) mod merging;
pub(super) mod purge;
mod rebase;
pub(super) mod rescue;
pub(super) mod restore;
#[cfg(test)]
mod tests;
mod touch;
pub(super) mod undo;
pub(super) mod writers;
