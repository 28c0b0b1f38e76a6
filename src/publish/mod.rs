//! Projections of the stored objects for other programs. Each is made on demand.
//!
//! `digest` is one JSON object for a revision, `manifest` is Fossil's form of it, and `catalog` is
//! Warpforge's form of the tags. `tracks`, which the digest lists, is the one thing here that users
//! write.

mod catalog;
mod digest;
mod json;
mod manifest;
#[cfg(test)]
mod tests;
mod tracks;

pub(crate) use catalog::{Catalog, CatalogFile, ModuleName, lint_catalog};
pub(crate) use digest::write_digest;
pub(crate) use json::{revision_json, set_bytes, with_path};
pub(crate) use manifest::{write_commit_json, write_manifest};
pub(crate) use tracks::{Track, TrackMark, TrackStatus, Tracks};
