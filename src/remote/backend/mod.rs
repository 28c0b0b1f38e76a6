//! The places that can hold a remote's files. A backend stores bytes under paths, and knows
//! nothing of packs, references or encryption.
//!
//! [`contract::Backend`] says what each must guarantee, and `docs/contributing.md` how to add one.

pub(super) mod address;
pub(super) mod contract;
mod folder;
pub(super) mod retry;
mod s3;
mod s3_client;
mod s3_profile;
pub(super) mod s3_settings;
mod sftp;
pub(super) mod ssh;
#[cfg(test)]
mod tests;
