//! revfs shows every revision of a repository as a directory tree.
//!
//! [`Repository`] reads revisions and commits directories with no mount. [`run_cli`] is the whole
//! `revfs` command.

#![warn(clippy::disallowed_types)]

// `docs/contributing.md` says what each module is for. `layers.rs` has their order, and tests it.
mod apart;
mod backup;
mod cli;
mod config;
mod daemon;
mod descriptors;
mod error;
mod fuse;
#[cfg(test)]
mod fuzz;
mod git;
mod history;
#[cfg(test)]
mod layers;
mod library;
mod lock;
mod mount_table;
mod object;
mod paths;
mod progress;
mod publish;
mod remote;
mod repo;
mod store;
mod text;
mod view;
mod web;
mod work;

pub use cli::run_cli;
pub use error::{Error, ErrorKind, Result};
pub use library::{FileType, Metadata, Repository, Revision};
