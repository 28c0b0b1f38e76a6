//! Projections of the stored objects for other programs. Each is made on demand.

mod catalog;
mod digest;
mod json;
mod manifest;
mod tracks;

pub(crate) use catalog::{Catalog, CatalogFile, ModuleName, lint_catalog};
pub(crate) use digest::write_digest;
pub(crate) use json::{revision_json, set_bytes, with_path};
pub(crate) use manifest::{write_commit_json, write_manifest};
pub(crate) use tracks::{Mark, Standing, Track, Tracks};
