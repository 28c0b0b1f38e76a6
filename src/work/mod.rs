//! The writable layer, and turning it into a commit.
//!
//! A branch's `work/` is a stored tree with pending nodes laid over it. Each change is an
//! [`op::Op`] that is appended to a log before it is applied in memory, and a checkpoint in the
//! database says where replay starts. Written data stays in the log until a snapshot stores it.

mod acl;
mod attributes;
mod branches;
mod capture;
mod checkpoint;
mod compact;
mod data;
mod extents;
#[cfg(test)]
mod fuzz;
mod ignore;
mod layer;
mod listing;
mod log;
mod merge;
mod merging;
mod namespace;
mod node;
mod op;
mod purge;
mod rebase;
mod replay;
mod repo;
mod rescue;
mod restore;
mod retire;
mod segment;
mod snapshot;
#[cfg(test)]
pub(crate) mod tests;
mod tidy;
mod tree;
mod verify;
mod writers;

pub(crate) use acl::{ACCESS as ACCESS_ACL, DEFAULT as DEFAULT_ACL};
pub(crate) use attributes::{AttrChange, XattrMode};
pub(crate) use data::CopySource;
pub(crate) use ignore::IgnoreRules;
pub(crate) use layer::{Stale, Watcher, Work};
pub(crate) use merge::{MergeRequest, Merged};
pub(crate) use merging::Merging;
pub(crate) use namespace::{Creation, RenameMode};
pub(crate) use node::{NodeId, Stat};
pub(crate) use purge::Purged;
pub(crate) use repo::Repo;
pub(crate) use rescue::Rescue;
pub(crate) use snapshot::{CommitNote, Turn};
pub(crate) use verify::Findings;
