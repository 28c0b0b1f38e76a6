//! What this machine knows of a remote's packs, so that finding an object costs no request.
//!
//! It holds only facts that never change: what a pack or an index file of some name contains.
//! Whether they are still there is for a listing to say. So it needs no care against crashes or other
//! processes: a file of it that is missing or damaged costs a fetch.

pub(super) mod cache;
pub(super) mod run;
#[cfg(test)]
mod tests;
