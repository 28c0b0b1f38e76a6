//! The places that can hold a remote's files. A backend stores bytes under paths, and knows
//! nothing of packs, references or encryption.
//!
//! [`contract::Backend`] says what each must guarantee, and `docs/contributing.md` how to add one.

pub(super) mod address;
pub(super) mod contract;
mod folder;
mod s3;
mod s3_client;
pub(super) mod s3_settings;
#[cfg(test)]
mod tests;
