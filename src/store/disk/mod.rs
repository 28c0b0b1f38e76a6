//! The repository's directory, and the disk that it lies on.

pub(super) mod dir;
pub(super) mod files;
pub(super) mod lock;
pub(super) mod marker;
mod no_symlinks;
pub(super) mod ownership;
pub(super) mod room;
