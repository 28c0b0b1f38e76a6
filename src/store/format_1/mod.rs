//! Format 1, in which `db/` is one RocksDB database that holds the groups too.

pub(super) mod open;
pub(super) mod salvage;
pub(super) mod upgrade;
