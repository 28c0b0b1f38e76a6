//! Noticing that a backup has not taken what the last one did.

use crate::error::{Error, Result};
use crate::history::{SourceRecord, walk_tree};
use crate::object::{Entry, Source, TreePath};
use crate::progress::Progress;

/// The sources of a revision, and its root.
pub(super) struct Taken<'a> {
    pub sources: &'a [SourceRecord],
    pub root: &'a Entry,
}

/// Fails if a source has nothing, and had something in the head. That is what a disk looks like that
/// is not mounted, and a dump that has failed.
pub(super) fn require_not_emptied(store: &dyn Source, head: &Taken, new: &Taken) -> Result<()> {
    for source in new.sources {
        if has_content(store, new.root, &source.place)? {
            continue;
        }
        // It has another place if it has been joined by others, or left by them.
        // A dump may have the date in its name.
        let as_it_was = head.sources.iter().find(|old| old.path == source.path);
        if has_content(store, head.root, &as_it_was.unwrap_or(source).place)? {
            return Err(Error::failed(format!(
                "{source} is empty, and was not in the last revision"
            ))
            .with_hint(
                "check that it is mounted and readable; if it is right, add --allow-empty",
            ));
        }
    }
    Ok(())
}

pub(super) fn warn_of_other_sources(head: &Taken, new: &[SourceRecord], progress: &dyn Progress) {
    if head.sources.is_empty() || head.sources == new {
        return;
    }
    let list = |sources: &[SourceRecord]| {
        Vec::from_iter(sources.iter().map(ToString::to_string)).join(", ")
    };
    progress.warn(&format!(
        "the branch's last revision was of {}, and this is of {}; give each job its own --branch, or \
         `forget` will thin them as one",
        list(head.sources),
        list(new)
    ));
}

/// Whether `place` is a file with any bytes, or holds anything but directories.
fn has_content(store: &dyn Source, root: &Entry, place: &TreePath) -> Result<bool> {
    let Some(top) = root.find(store, place)? else { return Ok(false) };
    if let Some(file) = top.as_file() {
        return Ok(file.size > 0);
    }
    let mut is_found = false;
    walk_tree(store, place, top, &mut |_, entry| {
        is_found |= entry.as_dir().is_none_or(|dir| dir.entries > dir.subdirs);
        Ok(!is_found)
    })?;
    Ok(is_found)
}
