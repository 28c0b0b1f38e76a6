//! The one owner of a repository, and its rules.
//!
//! Commands, timers and the library change a repository through the functions here. Each takes the
//! locks that it needs and decides what may be done, so that a rule holds for every caller.

mod auto_forget;
mod backup;
mod caller;
mod compact;
mod edits;
mod forget;
mod forks;
mod mounts;
mod open;
mod outside;
mod purge;
mod refs;
mod repair;
mod switch;
#[cfg(test)]
mod tests;
mod tracks;
mod verify;

pub(crate) use auto_forget::AutoForget;
pub(crate) use backup::{Backup, back_up, check_out, load_directory, preview_backup};
pub(crate) use caller::Caller;
pub(crate) use compact::{CompactMode, compact};
pub(crate) use edits::{
    Merge, PendingState, abort_merge, between_snapshots, conclude_merge, discard_first_edits,
    merge, pending_state, preview, restore, snapshot, undo,
};
pub(crate) use forget::{Candidates, Forgetting, Forgotten, RetentionPolicy, forget, plan_forget};
pub(crate) use forks::{clear_abandoned_forks, drop_fork, fork};
pub(crate) use mounts::{Mounted, Reservation};
pub(crate) use open::Repo;
pub(crate) use outside::{is_inside, require_outside};
pub(crate) use purge::{Purged, plan_purge, purge};
pub(crate) use refs::{create_branch, create_tag, delete_branch, delete_tag, move_branch};
pub(crate) use repair::{LostPaths, RepairRequest, Repaired, lost_paths, repair};
pub(crate) use switch::{SwitchTo, adopt_branch, switch};
pub(crate) use tracks::{TrackChange, edit_track};
pub(crate) use verify::{Findings, acknowledge, incidents, verify, warn_of_incidents};
