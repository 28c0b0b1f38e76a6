//! Ordinary directories, into revisions and out of them.
//!
//! A [`snapshot`] first makes a [`scan`] of its [`sources`] on all cores. Then, on one thread,
//! the [`tree_builder`] has the [`reader`] read what the [`stat_cache`] cannot vouch for.
//! [`checkout`](mod@checkout) goes the other way.
//!
//! Everything is reached from a descriptor, one name at a time ([`opener`], [`held_file`]). So no
//! path is too long, and no symlink is followed, even one that replaces a directory meanwhile.
//!
//! This module makes its system calls with `rustix`, where the others use `nix`. It needs the xattr
//! calls, and `statx` to tell a mount's device without asking its filesystem. `nix` has neither, so
//! each would take `unsafe` code here. `rustix` adds nothing to the build: `tempfile` needs it too.

mod built;
mod checkout;
mod guards;
mod hard_links;
mod held_file;
mod imported;
mod left_out;
mod listing;
mod load;
mod opener;
mod patterns;
mod problem;
mod reader;
mod scan;
mod selection;
mod snapshot;
mod sources;
mod stat;
mod stat_cache;
#[cfg(test)]
mod tests;
mod tree_builder;
mod user_files;

pub(crate) use checkout::{Action, CheckedOut, CheckoutRequest, IfPresent, checkout};
pub(crate) use load::load_directory;
pub(crate) use patterns::{Exclude, GivenIn};
pub(crate) use problem::Problem;
pub(crate) use selection::{Exclusions, Marker, SourceSelection};
pub(crate) use snapshot::{BackedUp, BackupJob, SourceReport, back_up, preview_backup};
pub(crate) use sources::Sources;
pub(crate) use tree_builder::Stream;
pub(crate) use user_files::{OwnFiles, UserFiles};
