//! Patches in Git's format, one file at a time.

mod binary;
mod blob;
mod hunks;
mod notes;
mod output;
mod patcher;
#[cfg(test)]
mod tests;

pub(crate) use blob::{MAX_TEXT_BYTES, looks_binary};
pub(crate) use hunks::LineCounts;
pub(crate) use output::PatchLine;
pub(crate) use patcher::Patcher;
