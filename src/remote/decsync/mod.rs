//! A remote's files, which form a DecSync v2 directory.
//!
//! Each device has a directory of its own, and writes its packs, entry files and key file there
//! alone. That is why a remote needs no lock, and why any tool may copy it in any order.

pub(super) mod collection;
pub(super) mod entries;
pub(super) mod keyring;
