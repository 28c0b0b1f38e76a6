//! Comparing and editing stored trees. Objects come from a `Source` and go to a `Sink`, and no
//! table is read.

pub(super) mod changes;
pub(super) mod diff;
pub(super) mod graft;
pub(super) mod links;
pub(super) mod remove;
pub(super) mod renames;
#[cfg(test)]
mod tests;
