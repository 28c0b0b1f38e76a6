//! The journal: the primary tables whole, and then every change to any table, in two equal files.
//!
//! A change has happened once it is here. The index only spares a process the reading of it all.

pub(super) mod read;
pub(super) mod record;
#[cfg(test)]
mod tests;
pub(super) mod write;

pub(super) const JOURNAL_FILES: [&str; 2] = ["db/journal", "mirror/journal"];
