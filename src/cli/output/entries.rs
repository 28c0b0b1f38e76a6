//! How the entries of a tree are named in reports.

use serde_json::{Value, json};

use crate::history::{Occurrence, PathEntry};
use crate::object::Content;
use crate::publish::with_path;

/// The path, with a slash after a directory.
pub(super) fn shown_path(PathEntry { path, entry }: &PathEntry) -> String {
    let slash = if entry.as_dir().is_some() { "/" } else { "" };
    format!("{path}{slash}")
}

pub(in crate::cli) fn kind_name(content: &Content) -> &'static str {
    match content {
        Content::File(_) => "file",
        Content::Dir(_) => "directory",
        Content::Symlink(_) => "symlink",
        Content::Fifo => "fifo",
        Content::Socket => "socket",
        Content::CharDevice(_) => "character-device",
        Content::BlockDevice(_) => "block-device",
        Content::Submodule(_) => "submodule",
    }
}

/// Where a search found something. The caller adds what it found.
pub(in crate::cli) fn occurrence_json(found: &Occurrence) -> Value {
    with_path(json!({ "revision": found.revision }), &found.path)
}
