//! The writable layer, and turning it into a commit.
//!
//! A branch's `work/` is a stored tree with pending nodes laid over it. Each change is an
//! [`op::Op`] that is appended to a log before it is applied in memory, and a checkpoint in the
//! database says where replay starts. Written data stays in the log until a snapshot stores it.

mod branch_lock;
mod branches;
mod capture;
mod checkpoint;
mod extents;
#[cfg(test)]
mod fuzz;
mod ignore;
mod layer;
mod listing;
mod log;
mod merge;
mod merging;
mod node;
mod op;
pub(crate) mod ops;
mod purge;
mod rebase;
mod replay;
mod rescue;
mod restore;
mod retire;
mod roots;
mod segment;
mod snapshot;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod tidy;
mod tree;
mod verify;
mod writers;

pub(crate) use branch_lock::BranchLock;
pub(crate) use branches::Branches;
pub(crate) use checkpoint::has_checkpoint;
pub(crate) use ignore::IgnoreRules;
pub(crate) use layer::{Stale, Watcher, Work};
pub(crate) use merge::{MergeRequest, Merged, abort_merge, conclude_merge, merge};
pub(crate) use merging::Merging;
pub(crate) use node::{NodeId, Stat};
pub(crate) use ops::{
    ACCESS_ACL, AttrChange, CopySource, Creation, DEFAULT_ACL, RenameMode, XattrMode,
};
pub(crate) use purge::{purge_path, shows_path};
pub(crate) use rebase::replace_tree;
pub(crate) use rescue::Rescue;
pub(crate) use restore::restore;
pub(crate) use roots::{UsedObject, objects_in_use, settle_objects_in_use};
pub(crate) use snapshot::{CommitNote, Snapshot, preview, require_no_edits, snapshot, stage};
pub(crate) use verify::damaged_files;
