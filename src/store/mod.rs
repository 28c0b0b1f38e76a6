//! Objects in and out, compression and caches. The only layer that names RocksDB.

mod background;
mod cache;
mod database;
mod directory;
mod group;
mod objects;
mod tables;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use cache::Cache;
pub(crate) use directory::{RepoDir, RepoId, RepoLock};
pub(crate) use objects::Store;
pub(crate) use tables::{Batch, Durability, Scan, Table};
pub(crate) use writer::Writer;
