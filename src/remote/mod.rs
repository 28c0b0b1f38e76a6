//! Replication through a folder, an S3 bucket, an SFTP server or a bundle, and lazy clones.
//!
//! | Part | Job |
//! |---|---|
//! | `backend/` | Storing files, and the addresses of the places that do |
//! | `crypto/` | Checksums, encryption and passwords |
//! | `pack/` | The files that hold objects |
//! | `decsync/` | Where a remote's files lie, and all its files that are no packs |
//! | `catalog/` | The local copy of what the index files say |
//! | `survey/` | What a remote holds now, and what is wrong with it |
//! | `index`, `fetch` | Finding an object among all the packs, and reading it |
//! | `sync/` | Receiving, sending, and reconciling branches and tags |
//! | `prune/`, `verify/`, `keys`, `devices` | Looking after a remote |
//! | `lazy/` | Keeping objects on the remote alone |
//! | `bundle/` | A sync through one file |
//! | `session` | The way in |
//!
//! `docs/remotes.md` and `docs/remote-care.md` say how it behaves, `docs/design.md` why, and `docs/remote-format.md` has the bytes.

mod backend;
mod bundle;
mod catalog;
mod crypto;
mod decsync;
mod device;
mod devices;
mod fetch;
mod fingerprint;
mod flaw;
mod identity;
mod index;
mod keys;
mod lazy;
mod local_file;
mod open;
mod pack;
mod parallel;
mod prune;
mod refs;
mod repair;
mod session;
mod survey;
mod sync;
#[cfg(test)]
mod tests;
mod this_device;
mod verify;

pub(crate) use backend::address::{Location, RemoteAddress};
pub(crate) use backend::s3_settings::{S3Settings, UserSettings};
pub(crate) use backend::ssh::SftpAddress;
pub(crate) use bundle::apply::Bundle;
pub(crate) use bundle::create::create_bundle;
pub(crate) use bundle::selection::BundleSelection;
pub(crate) use crypto::password::Password;
pub(crate) use device::DeviceName;
pub(crate) use devices::DeviceInfo;
pub(crate) use flaw::Flaw;
pub(crate) use lazy::dir::{LazyUsage, empty_lazy_cache, is_lazy};
pub(crate) use lazy::fallback::attach_lazy_remote;
pub(crate) use lazy::origin::{mend_origin, origin_address, origin_flaws};
pub(crate) use lazy::overflow::with_overflow;
pub(crate) use open::require_unknown;
pub(crate) use prune::run::{PruneOptions, Pruned};
pub(crate) use repair::RepairSource;
pub(crate) use session::Session;
pub(crate) use sync::exchange::{SyncOptions, SyncReport};
pub(crate) use sync::reconcile::{RefUpdate, RefUpdateOutcome};
pub(crate) use this_device::ThisDevice;
pub(crate) use verify::check::RemoteFindings;
