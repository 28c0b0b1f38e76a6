//! Objects in and out, compression and caches. The only layer that names RocksDB.
//!
//! `open` has the [`Store`], which is all that the layers above hold. Objects go in through a
//! `writer`, lie compressed in a `group`, and are found through the `index`. All else is in
//! `tables`. `gc` removes what nothing uses, and `audit` checks the rest.

mod audit;
mod background;
mod cache;
mod database;
mod directory;
mod fallback;
#[cfg(test)]
mod fuzz;
mod gc;
mod group;
mod hash;
mod incidents;
mod index;
mod inventory;
mod maintenance;
mod open;
mod ownership;
mod read_ahead;
mod reindex;
mod shared;
mod stat_rows;
mod tables;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
mod unwritten;
mod weave;
mod writer;

pub(crate) use audit::{Audit, audit, rebuild_index};
pub(crate) use cache::Cache;
pub(crate) use database::Durability;
pub(crate) use directory::{RepoDir, RepoId, RepoLock};
pub(crate) use fallback::Fallback;
pub(crate) use gc::{Collected, Roots, begin_collection};
#[cfg(test)]
pub(crate) use hash::Hash;
pub(crate) use incidents::Incident;
pub(crate) use maintenance::MaintenanceLock;
pub(crate) use open::Store;
pub(crate) use stat_rows::StatRows;
pub(crate) use tables::{Batch, Scan, Table};
pub(crate) use writer::Writer;
