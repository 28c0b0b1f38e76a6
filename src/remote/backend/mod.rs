//! The places that can hold a remote's files. A backend stores bytes under paths, and knows
//! nothing of packs, references or encryption.
//!
//! To add one, such as `sftp://`:
//!
//! 1. In a new file here, implement [`contract::Backend`], whose docs say what it must guarantee.
//!    `folder.rs` is the shortest example.
//! 2. In `address.rs`, give `RemoteAddress` a variant and `Location` a constructor. The compiler
//!    then asks for an arm in `connect_for_reads`, `fingerprint` and `Display`.
//! 3. In `cli/remotes.rs`, have `open_session` recognise the scheme, as it does `s3://`.
//! 4. In `tests.rs` here, run `check_contract` on it, if it can do without a network.

pub(super) mod address;
pub(super) mod contract;
mod folder;
mod s3;
mod s3_client;
pub(super) mod s3_settings;
#[cfg(test)]
mod tests;
