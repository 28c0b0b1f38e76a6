//! Checking a remote by itself, and mending it.

pub(super) mod check;
pub(super) mod mend;
pub(super) mod packs;
