//! A layer on the disk: a checkpoint in the tables, and a log of the changes since.
//!
//! The log is a series of files, its *segments*. A segment holds *records*, and a record holds the
//! data and the operations of one change. `docs/format.md` has the bytes, which must not change.

pub(super) mod append;
pub(super) mod checkpoint;
pub(super) mod cleaning;
pub(super) mod close;
pub(super) mod data;
pub(super) mod files;
#[cfg(test)]
mod fuzz;
pub(super) mod limits;
pub(super) mod moving;
pub(super) mod op;
mod record;
pub(super) mod recovery;
mod replay;
pub(super) mod segment;
pub(super) mod spill;
#[cfg(test)]
mod tests;
mod witness;
