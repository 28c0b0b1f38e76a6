//! Revisions, references, revision names, and the differences between trees.

mod ancestry;
mod changes;
mod dates;
mod diff;
mod follow;
mod forget;
mod graft;
mod imported;
mod indexes;
mod merge;
mod mounted_branches;
mod names;
mod patch;
mod paths;
mod purge;
mod refs;
mod renames;
mod retention;
mod revision;
mod search;
mod seen_refs;
mod tables;
#[cfg(test)]
mod tests;
mod timeline;
mod transaction;
mod verify;

pub(crate) use ancestry::{Ancestry, Follow};
pub(crate) use changes::{FileChange, Impact, PathFilter, Placed, file_changes};
pub(crate) use dates::parse_when;
pub(crate) use diff::{Change, diff_trees, walk_tree};
pub(crate) use follow::follow_renames;
pub(crate) use forget::forget_revisions;
pub(crate) use graft::{graft, recount_links};
pub(crate) use imported::Imported;
pub(crate) use indexes::{check_indexes, check_references, rebuild_indexes};
pub(crate) use merge::{Clash, Conflict, MergedTree, OnConflict, Sides, merge_base, merge_trees};
pub(crate) use mounted_branches::MountedBranches;
pub(crate) use names::{check_new_name, resolve_name};
pub(crate) use patch::{LineCounts, PatchLine, Patcher, looks_binary};
pub(crate) use paths::{
    PathEvents, PathVersion, ever_had, names_ever_in, path_versions, revisions_touching,
};
pub(crate) use purge::{PurgeScope, purge_scope, replace_revisions, rewrite_without, without};
pub(crate) use refs::{RefKind, RefName, Tag};
pub(crate) use renames::find_renames;
pub(crate) use retention::{Age, Period, Reach, Rule, retained_revisions};
pub(crate) use revision::{RevNo, Revision};
pub(crate) use search::{Hit, Occurrence, Searcher, find_occurrences};
pub(crate) use seen_refs::SeenRefs;
pub(crate) use tables::History;
pub(crate) use transaction::{Observer, Transaction};
pub(crate) use verify::{Affected, Damage, Survey, readable_revisions};
