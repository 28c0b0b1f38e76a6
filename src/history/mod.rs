//! Revisions, references, revision names, and the differences between trees.

mod ancestry;
mod dates;
mod diff;
mod indexes;
mod names;
mod paths;
mod refs;
mod revision;
mod transaction;
mod verify;

pub(crate) use ancestry::{Ancestry, Follow};
pub(crate) use dates::parse_when;
pub(crate) use diff::{Change, diff_trees, walk_tree};
pub(crate) use paths::{PathEvents, PathVersion};
pub(crate) use refs::{RefName, Tag};
pub(crate) use revision::{History, RevNo, Revision};
pub(crate) use transaction::{Observer, Transaction};
pub(crate) use verify::{Affected, Damage, Survey};
