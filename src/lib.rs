//! revfs shows every revision of a repository as a directory tree.
//!
//! [`Repository`] reads revisions and commits directories with no mount. [`run_cli`] is the whole
//! `revfs` command.

// Most modules are layers, each of which uses only those before it: object, store, history, work,
// exchange and publish, view, fuse, daemon, web, cli.
mod cli;
mod config;
mod daemon;
mod descriptors;
mod error;
mod exchange;
mod fuse;
#[cfg(test)]
mod fuzz;
mod history;
mod object;
mod progress;
mod publish;
mod repository;
mod store;
mod text;
mod view;
mod web;
mod work;

pub use cli::run_cli;
pub use error::{Error, Result};
pub use repository::Repository;
