//! Replication through a folder, an S3 bucket or a bundle, and lazy clones.
//!
//! `docs/remotes.md` says how it behaves, and `docs/remote-format.md` has the bytes.

mod bundle;
mod catalog;
mod cipher;
mod decsync;
mod disk_cache;
mod folder;
mod identity;
mod layout;
mod lazy;
mod location;
mod pack;
mod password;
mod prune;
mod receive;
mod reconcile;
mod refs;
mod repair;
mod s3;
mod s3_settings;
mod send;
mod session;
mod shelf;
mod sync;
mod upload;
mod volume;
mod walk;

pub(crate) use bundle::{Bundle, Selection, create_bundle};
pub(crate) use identity::Device;
pub(crate) use lazy::{LazyUsage, attach_lazy_remote, empty_lazy_cache, is_lazy};
pub(crate) use location::Location;
pub(crate) use password::Password;
pub(crate) use reconcile::{Outcome, Update};
pub(crate) use repair::Spares;
pub(crate) use s3_settings::S3Settings;
pub(crate) use session::Session;
pub(crate) use sync::{CloneOptions, Exchanged};

/// 32 hex digits that stand for these parts.
fn fingerprint(parts: &[&[u8]]) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, &parts.join(&0));
    hex::encode(&digest.as_ref()[..16])
}
