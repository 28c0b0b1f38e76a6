//! The nodes of `work/` that are in memory. Nothing here takes a lock or writes to the disk.

pub(super) mod apply;
pub(super) mod extents;
pub(super) mod identity;
mod listing;
pub(super) mod node;
pub(super) mod nodes;
pub(super) mod readdir;
pub(super) mod recall;
pub(super) mod receipts;
