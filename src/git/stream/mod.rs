//! The stream format of `git fast-import`, in both directions, and Fossil by way of it.

mod draft;
mod export;
mod fossil;
mod import;
mod input;
mod parser;
mod path;
#[cfg(test)]
mod tests;

pub(crate) use export::{Encodings, export_stream};
pub(crate) use fossil::import_fossil;
pub(crate) use import::import_stream;

/// Who wrote a stream.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Dialect {
    Git,
    /// It never quotes a path, names every parent, and lists a commit's changes in no useful order.
    Fossil,
}
