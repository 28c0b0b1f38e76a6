//! Importing a Git repository. Streams share `batch`, `mtimes` and `ref_updates`.
//!
//! Commits become revisions oldest first, a batch at a time, and refs are updated only when all are
//! in. So an import that stops early has moved no ref, and the next one goes on where it stopped.

pub(super) mod batch;
pub(super) mod commits;
mod graph;
pub(super) mod left_behind;
mod lfs;
pub(super) mod mtimes;
pub(super) mod ref_updates;
mod source_refs;
mod trees;
