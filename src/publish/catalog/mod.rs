//! The tags as a Warpforge release catalog, and a checker for any such catalog.
//!
//! A catalog is a directory of modules. A module lists its releases, each with the content
//! identifier (CID) of its file. A repository is one module, and each tag is a release.

mod cid;
mod disk;
mod export;
mod lint;
mod module;
mod names;
mod schema;

pub(crate) use lint::lint_catalog;
pub(crate) use module::{Catalog, CatalogFile};
pub(crate) use names::ModuleName;
