//! Lazy clones: repositories that read from their remote, the *origin*, whatever they do not have.
//!
//! What is fetched goes into a bounded cache on the disk, and not into the store. Only the commits
//! and the few objects of `prefetch` are stored. File data that is made here stays only until the
//! origin has it and room is short.

mod breaker;
mod budget;
pub(super) mod dir;
pub(super) mod disk_cache;
pub(super) mod evict;
pub(super) mod fallback;
pub(super) mod origin;
pub(super) mod overflow;
pub(super) mod prefetch;
