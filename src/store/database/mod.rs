//! The tables: an index in RocksDB, with the journal's newer changes laid over it in memory.
//!
//! RocksDB is only ever read, except for the moment in which it *absorbs* those changes. So reading
//! changes no file, and nothing that RocksDB meets on a full or failing disk can stop a write.
//!
//! | File | Job |
//! |---|---|
//! | `rocks` | Opening, reading and writing RocksDB |
//! | `changes` | What the index lacks |
//! | `view`, `scan` | Reading the two as one |
//! | `open` | The [`Database`](open::Database), through which the tables change |
//! | `absorb` | When the index catches up |
//! | `draft` | An index that is being built |

pub(super) mod absorb;
pub(super) mod changes;
pub(super) mod draft;
pub(super) mod open;
pub(super) mod rocks;
pub(super) mod scan;
#[cfg(test)]
mod tests;
pub(super) mod view;

pub(super) const INDEX_DIR: &str = "index";
/// An index that is being built, and does not count yet.
pub(super) const NEW_INDEX_DIR: &str = "index.new";
