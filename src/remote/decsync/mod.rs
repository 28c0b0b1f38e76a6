//! A remote's files, which form a DecSync v2 directory.
//!
//! Each device has directories of its own, and a sync writes there alone. That is why a remote needs
//! no lock, and why any tool may copy it in any order.

pub(super) mod collection;
pub(super) mod entries;
pub(super) mod index_file;
pub(super) mod keyring;
pub(super) mod state;
