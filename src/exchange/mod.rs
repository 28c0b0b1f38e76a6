//! Moving revisions between a repository and the world outside it.

pub(crate) mod directory;
