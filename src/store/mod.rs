//! Objects in and out, the tables, and the repository's files. The only layer that names RocksDB.
//!
//! `open` has the [`Store`], which is all that the layers above hold. Objects go in through a
//! `writer`, lie compressed in a `group`, and are found through the `index`.
//!
//! | Part | Job |
//! |---|---|
//! | `disk/` | The directory, its lock and its marker, and room on the disk |
//! | `blob/` | The files that hold the groups |
//! | `journal/` | The files that hold the tables |
//! | `database/` | Reading and changing the `tables`, with RocksDB as their index |
//! | `format_1/` | Reading and upgrading the first format |
//! | `gc/` | Removing what nothing uses |
//! | `audit`, `repair/` | Finding damage, and rebuilding from what is left |

mod audit;
mod background;
mod blob;
mod bulk;
mod cache;
mod create;
mod database;
mod disk;
mod dry_run;
mod fallback;
mod format_1;
#[cfg(test)]
mod fuzz;
mod gc;
mod group;
mod hash;
mod incidents;
mod index;
mod inventory;
mod journal;
mod maintenance;
mod new_groups;
mod open;
mod preview;
mod read_ahead;
mod reload;
mod repair;
mod shared;
mod stat_rows;
mod tables;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
mod unwritten;
mod usage;
mod weave;
mod writer;

pub(crate) use audit::{Audit, audit};
pub(crate) use bulk::BulkReader;
pub(crate) use cache::Cache;
pub(crate) use database::scan::Scan;
pub(crate) use disk::dir::RepoDir;
pub(crate) use disk::files::{if_exists, read_exactly, sync_dir, write_all_at};
pub(crate) use disk::lock::{ReadLock, RepoLock};
pub(crate) use disk::marker::{Format, RepoId};
pub(crate) use disk::room::{Claim, MARGIN_BYTES, Purpose, Room};
pub(crate) use dry_run::DryRunSink;
pub(crate) use fallback::{Fallback, Overflow};
pub(crate) use gc::{Collected, Roots, begin_collection, evict_chunks};
#[cfg(test)]
pub(crate) use hash::Hash;
pub(crate) use incidents::Incident;
pub(crate) use maintenance::MaintenanceLock;
pub(crate) use open::{IfDamaged, Store};
pub(crate) use preview::PreviewSink;
pub(crate) use repair::known_damage::take_up_known_damage;
pub(crate) use repair::losses::set_has_losses;
pub(crate) use repair::rebuild::{RepairMode, rebuild};
pub(crate) use stat_rows::StatRows;
pub(crate) use tables::{Batch, Durability, Table};
pub(crate) use usage::StoredSizes;
pub(crate) use writer::Writer;
