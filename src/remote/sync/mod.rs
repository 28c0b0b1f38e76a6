//! Exchanging revisions, branches and tags. `exchange` surveys the remote, and then runs these:
//!
//! 1. `receive` stores the revisions that the repository has never had.
//! 2. `reconcile` brings its branches and tags in line with those of other devices.
//! 3. `publish` has `upload` write packs of what `send` picks, and then `announce` the device's state.
//!
//! Bundles use `receive`, `reconcile` and `send` too.

pub(super) mod announce;
pub(super) mod completeness;
pub(super) mod exchange;
pub(super) mod publish;
pub(super) mod receive;
pub(super) mod reconcile;
pub(super) mod send;
pub(super) mod upload;
pub(super) mod walk;
