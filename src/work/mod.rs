//! The writable layer, and turning it into a commit.
//!
//! A branch's `work/` is a stored tree, its *base*, with *pending* nodes laid over it. Each change
//! is appended to a log before it is applied in memory, and a checkpoint in the tables says where
//! replay starts. Written data stays in the log until a snapshot stores it.
//!
//! | Part | Job |
//! |---|---|
//! | `branches`, `layer`, `state` | The layer of each branch, and the one way to change it |
//! | `branch_lock` | The right to move a branch or to give its layer another base |
//! | `tree/` | The nodes in memory |
//! | `log/` | The same on the disk: the log, checkpoints, replay and log cleaning |
//! | `ops/` | What a mount asks for, one function for each filesystem operation |
//! | `snapshot/` | From `work/` to a commit |
//! | `update/` | From a stored tree to `work/`: restore, undo, merge, fork, purge |
//! | `held_stores` | Stores through mappings that the disk has refused |
//! | `takeover` | Carrying on with a mount from another process |
//! | `roots`, `verify`, `repair` | What garbage collection, `verify` and `repair` ask of a layer |

mod branch_lock;
mod branches;
mod held_stores;
mod layer;
mod log;
pub(crate) mod ops;
mod repair;
mod roots;
mod snapshot;
mod state;
pub(crate) mod takeover;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod tree;
mod update;
mod verify;

pub(crate) use branch_lock::BranchLock;
pub(crate) use branches::{Branches, Dropping};
pub(crate) use held_stores::{give_up_held_stores, retry_held_stores, save_held_stores};
pub(crate) use layer::{Stale, Watcher, Work};
pub(crate) use log::checkpoint::has_checkpoint;
pub(crate) use log::cleaning::clean_log;
pub(crate) use ops::{
    ACCESS_ACL, AttrChange, CopySource, Creation, DEFAULT_ACL, RenameMode, XattrMode,
};
pub(crate) use repair::{LostEdit, repair_layers, set_aside_stray_logs};
pub(crate) use roots::{UsedObject, objects_in_use, objects_of_edits, settle_objects_in_use};
pub(crate) use snapshot::commit::{
    Snapshot, preview, require_no_edits, snapshot, stage, stage_with_ignored,
};
pub(crate) use snapshot::ignore_rules::{IgnoreRules, Pattern};
pub(crate) use snapshot::incidental::{is_edited, is_incidental};
pub(crate) use snapshot::note::CommitNote;
pub(crate) use tree::node::{NodeId, Stat};
pub(crate) use tree::recall::{GivenOffsets, ListedName};
pub(crate) use tree::receipts::{RequestId, with_receipt};
pub(crate) use update::base::replace_tree;
pub(crate) use update::fork::fork;
pub(crate) use update::merge::{MergeRequest, Merged, abort_merge, conclude_merge, merge};
pub(crate) use update::merging::Merging;
pub(crate) use update::purge::{purge_path, shows_path};
pub(crate) use update::rescue::Rescue;
pub(crate) use update::restore::{Restored, discard_edits, restore};
pub(crate) use update::undo::{Undone, reset, undo};
pub(crate) use update::writers::IfOpen;
pub(crate) use verify::{DamagedEdit, damaged_copies, damaged_files};
