//! Revisions, branches and tags, and all that is worked out from them.
//!
//! The parts, each using only those above it:
//!
//! | Part | Job |
//! |---|---|
//! | `revision`, `refs` | The values: revisions and their numbers, names of branches, tags |
//! | `tree/` | Comparing and editing stored trees. It knows nothing of revisions |
//! | `patch/` | Changes as text, in Git's format |
//! | `index/` | What makes queries quick: ancestries, timelines, dates and path events |
//! | `tables` | [`History`], through which the tables are read |
//! | `transaction` | [`Transaction`], through which they change |
//! | `query/` | Revision names, the versions of a path, blame and search |
//! | `merge/` | Merge bases, and the three-way merge of trees |
//! | `verify/` | What damage affects, and checking and rebuilding the indexes |
//! | `rewrite/` | Taking things out of history: retention, forget and purge |
//!
//! `known_peers`, `mounted_branches`, `runs` and `seen_refs` are small tables with no tie to the rest,
//! and `origin` reads a commit's headers.

mod index;
mod known_peers;
mod merge;
mod mounted_branches;
mod origin;
mod patch;
mod query;
mod refs;
mod revision;
mod rewrite;
mod runs;
mod seen_refs;
mod tables;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod transaction;
mod tree;
mod verify;

pub(crate) use index::ancestry::{Ancestry, Follow};
pub(crate) use index::paths::PathEvents;
pub(crate) use known_peers::KnownPeers;
pub(crate) use merge::{
    Conflict, ConflictKind, MergedTree, OnConflict, Sides, merge_base, merge_trees,
};
pub(crate) use mounted_branches::MountedBranches;
pub(crate) use origin::{
    Origin, SourceRecord, before_try_header, is_before_try_of, is_timed, timed_header,
};
pub(crate) use patch::{LineCounts, PatchLine, Patcher, looks_binary};
pub(crate) use query::blame::{Blame, LineOrigin};
pub(crate) use query::follow::follow_renames;
pub(crate) use query::grep::{Hit, Searcher};
pub(crate) use query::names::{check_new_name, resolve_name};
pub(crate) use query::occurrences::{Occurrence, find_occurrences};
pub(crate) use query::paths::{
    PathVersion, ever_had, names_ever_in, path_versions, revisions_touching,
};
pub(crate) use query::pickaxe::Pickaxe;
pub(crate) use query::usage::{PathUsage, usage_by_path, usage_by_revision};
pub(crate) use query::when::{parse_since, parse_until, parse_when};
pub(crate) use refs::{RefKind, RefName, Tag};
pub(crate) use revision::{RevNo, Revision};
pub(crate) use rewrite::forget::forget_revisions;
pub(crate) use rewrite::policy::{Age, Period, Reach, Rule, parse_count};
pub(crate) use rewrite::purge::{PurgeScope, purge_scope, replace_revisions, rewrite_without};
pub(crate) use rewrite::retention::retained_revisions;
pub(crate) use runs::{Run, RunOutcome, Runs};
pub(crate) use seen_refs::SeenRefs;
pub(crate) use tables::{History, Imported, Observer};
pub(crate) use transaction::Transaction;
pub(crate) use tree::changes::{
    FileChange, FileCounts, Impact, PathEntry, PathFilter, file_changes,
};
pub(crate) use tree::diff::{Change, diff_trees, walk_tree};
pub(crate) use tree::graft::graft;
pub(crate) use tree::links::recount_links;
pub(crate) use tree::remove::tree_without;
pub(crate) use tree::renames::find_renames;
pub(crate) use verify::damage::{Affected, Damage, DamageSurvey};
pub(crate) use verify::indexes::{check_indexes, rebuild_indexes};
pub(crate) use verify::orphans::{MovedBranch, adopt_orphans, move_off_lost_heads};
pub(crate) use verify::revisions::{check_references, readable_revisions};
