//! Replication through a folder, an S3 bucket or a bundle, and lazy clones.
//!
//! | Part | Job |
//! |---|---|
//! | `backend/` | Storing files: a folder or a bucket, and their addresses |
//! | `crypto/` | Checksums, encryption and passwords |
//! | `pack/` | The files that hold objects |
//! | `decsync/` | Where a remote's files lie, and its entry files and key files |
//! | `index`, `table_cache` | Finding an object among all the packs |
//! | `lazy/` | Reading objects from the remote on demand |
//! | `sync/` | Receiving, sending, and reconciling branches and tags |
//! | `bundle/` | The same through one file |
//! | `session` | The way in, for `sync`, `clone`, `prune` and `repair` |
//!
//! `docs/remotes.md` says how it behaves, and `docs/remote-format.md` has the bytes.

mod backend;
mod bundle;
mod crypto;
mod decsync;
mod device;
mod fingerprint;
mod identity;
mod index;
mod lazy;
mod local_file;
mod open;
mod pack;
mod prune;
mod refs;
mod repair;
mod session;
mod sync;
mod table_cache;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;

pub(crate) use backend::address::Location;
pub(crate) use backend::s3_settings::S3Settings;
pub(crate) use bundle::apply::Bundle;
pub(crate) use bundle::create::create_bundle;
pub(crate) use bundle::selection::BundleSelection;
pub(crate) use crypto::password::Password;
pub(crate) use device::DeviceName;
pub(crate) use lazy::dir::{LazyUsage, empty_lazy_cache, is_lazy};
pub(crate) use lazy::fallback::attach_lazy_remote;
pub(crate) use lazy::origin::{mend_origin, origin_flaws};
pub(crate) use prune::PruneOptions;
pub(crate) use repair::RepairSource;
pub(crate) use session::Session;
pub(crate) use sync::exchange::{CloneOptions, SyncReport};
pub(crate) use sync::reconcile::{RefUpdate, RefUpdateOutcome};
