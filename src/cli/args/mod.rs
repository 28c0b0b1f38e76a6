//! Groups of arguments, which commands take in with `#[command(flatten)]`.
//!
//! The doc comments of their fields are the help that users read.

pub(super) mod changes;
pub(super) mod exclusions;
pub(super) mod mount;
pub(super) mod operands;
pub(super) mod password;
pub(super) mod place;
pub(super) mod refs;
pub(super) mod revision_filter;
pub(super) mod search;
pub(super) mod verify_remote;
