//! Git's refs, and the prefixes of their full names.

use bytes::Bytes;

use crate::object::Id;

pub(in crate::git) const BRANCH_PREFIX: &str = "refs/heads/";
pub(in crate::git) const TAG_PREFIX: &str = "refs/tags/";
pub(in crate::git) const REMOTE_PREFIX: &str = "refs/remotes/";

/// A ref that names an object, as opposed to a symbolic one.
pub(in crate::git) struct DirectRef {
    /// In full, as in `refs/heads/main`.
    pub name: Vec<u8>,
    pub id: Id,
}

/// A ref that has been followed through any tag objects to a commit.
pub(in crate::git) struct PeeledRef {
    /// In full, as in `refs/heads/main`.
    pub name: Vec<u8>,
    pub commit: Id,
    /// The bodies of the tag objects on the way, the outermost first.
    pub annotations: Vec<Bytes>,
}
