//! What became of a Git commit that was imported earlier.

use super::Revision;
use crate::object::CommitId;

pub(crate) enum Imported {
    Kept(Revision),
    /// Its objects may be gone, but children can still name it as their parent.
    Forgotten(CommitId),
}
