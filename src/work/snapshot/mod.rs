//! From `work/` to a commit, while writers carry on.
//!
//! `commit` leads through the steps, under the branch lock:
//!
//! 1. `freeze` shares the pending nodes at one instant, with the layer locked.
//! 2. `capture` stores them, with the layer unlocked.
//! 3. `publish` locks it again, has `retire` drop the edits that are stored, and writes the
//!    revision and a checkpoint in one durable batch.
//!
//! To *stage* is to do all that with no commit: the edits become a stored tree, and stay pending.

mod capture;
pub(super) mod commit;
mod freeze;
pub(super) mod ignore_rules;
pub(super) mod ignored_files;
pub(super) mod ignoring;
pub(super) mod incidental;
pub(super) mod note;
mod publish;
mod retire;
#[cfg(test)]
mod tests;
mod tree_reader;
