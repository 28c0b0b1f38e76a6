//! Moving revisions between a repository and the world outside it.

pub(crate) mod directory;
pub(crate) mod git;
mod locate;
pub(crate) mod remote;
pub(crate) mod stream;

pub(crate) use locate::path_to;
