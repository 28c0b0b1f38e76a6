//! Objects in and out, compression and caches. The only layer that names RocksDB.

mod audit;
mod background;
mod cache;
mod census;
mod collect;
mod database;
mod directory;
mod fallback;
#[cfg(test)]
mod fuzz;
mod group;
mod hash;
mod inventory;
mod maintenance;
mod objects;
mod ownership;
mod read_ahead;
mod reclaim;
mod repack;
mod stat_rows;
mod tables;
#[cfg(test)]
mod tests;
mod weave;
mod writer;

pub(crate) use audit::{Audit, Incident, audit, rebuild_index};
pub(crate) use cache::Cache;
pub(crate) use census::Roots;
pub(crate) use collect::{Collected, begin_collection};
pub(crate) use directory::{RepoDir, RepoId, RepoLock};
pub(crate) use fallback::Fallback;
pub(crate) use hash::Hash;
pub(crate) use inventory::Inventory;
pub(crate) use maintenance::MaintenanceLock;
pub(crate) use objects::Store;
pub(crate) use stat_rows::StatRows;
pub(crate) use tables::{Batch, Durability, Scan, Table};
pub(crate) use writer::Writer;
