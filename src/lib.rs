//! revfs shows every revision of a repository as a directory tree.
//!
//! Each module is a layer, and uses only those listed before it:
//! `object`, `store`, `history`, `work`, `view`, `fuse`, `daemon`, `cli`.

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
mod store;
mod text;
mod view;
mod web;
mod work;

pub use cli::run_cli;
pub use error::{Error, Result};
