//! How results are shown: the console, and the reports that several commands share.
//!
//! Nothing here changes a repository. The JSON fields are an interface, which scripts rely on.

pub(super) mod changes;
pub(super) mod conflicts;
pub(super) mod console;
mod diffstat;
pub(super) mod entries;
pub(super) mod exchange;
pub(super) mod findings;
pub(super) mod log;
pub(super) mod mounts;
pub(super) mod problems;
pub(super) mod refs;
pub(super) mod remote_findings;
pub(super) mod revisions;
pub(super) mod snapshots;
pub(super) mod text;
pub(super) mod tracks;
