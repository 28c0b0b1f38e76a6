//! The stream format of `git fast-import`, in both directions, and Fossil by way of it.
//!
//! On the way in, `input` yields lines and data blocks, `parser` makes commands of them, and
//! `import` carries those out. git-fast-import(1) has the grammar.

mod command;
mod export;
mod fossil;
mod import;
mod input;
mod parser;
mod path;
mod pending_tree;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use export::{Encodings, FAILURE_MARK, export_stream};
pub(crate) use fossil::import_fossil;
pub(super) use import::import_commits;
pub(crate) use import::import_stream;
