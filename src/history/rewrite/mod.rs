//! Taking things out of history: whole revisions (`forget`), or one path from all of them
//! (`purge`). Each plans first, and then changes the tables in one durable transaction.
//!
//! No object is deleted here. That is left to garbage collection.

pub(super) mod forget;
pub(super) mod policy;
pub(super) mod purge;
pub(super) mod retention;
#[cfg(test)]
mod tests;
