//! Exchanging revisions, branches and tags. `exchange` runs the steps in this order:
//!
//! 1. `state` reads what the remote holds.
//! 2. `receive` stores the revisions that the repository has never had.
//! 3. `reconcile` brings its branches and tags in line with those of other devices.
//! 4. `publish` has `upload` write packs of what `send` picks, and then writes the references.
//!
//! Bundles use `receive`, `reconcile` and `send` too.

pub(super) mod exchange;
pub(super) mod publish;
pub(super) mod receive;
pub(super) mod reconcile;
pub(super) mod send;
pub(super) mod state;
mod upload;
pub(super) mod walk;
