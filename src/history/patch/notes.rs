//! Lines for the changes that a Git patch cannot carry. `git apply` passes over them.

use super::blob::Blob;
use super::output::{PatchLine, PatchSink};
use crate::error::Result;
use crate::history::tree::changes::FileChange;
use crate::object::{Content, Entry, Owner};

pub(super) fn write_notes(change: &FileChange, out: &mut PatchSink) -> Result<()> {
    let path = &change.subject().path;
    let mut note = |text: String| out(PatchLine::Note, format!("# {path}: {text}").as_bytes());
    let old = change.before().map(|side| &side.entry);
    let new = change.after().map(|side| &side.entry);

    let old_kind = old.and_then(kind_unknown_to_git);
    let new_kind = new.and_then(kind_unknown_to_git);
    if old_kind != new_kind {
        if let Some(kind) = old_kind {
            note(format!("{kind} removed"))?;
        }
        if let Some(kind) = new_kind {
            note(format!("{kind} added"))?;
        }
        return Ok(());
    }

    let (Some(old), Some(new)) = (old, new) else { return Ok(()) };
    if old.attrs.mode != new.attrs.mode && !(git_shows_mode(old) && git_shows_mode(new)) {
        note(format!("mode {:04o} => {:04o}", old.attrs.mode, new.attrs.mode))?;
    }
    if old.attrs.owner != new.attrs.owner {
        note(format!("owner {} => {}", owner(old.attrs.owner), owner(new.attrs.owner)))?;
    }
    if old.attrs.xattrs != new.attrs.xattrs {
        note("extended attributes changed".into())?;
    }
    Ok(())
}

/// Whether Git's mode says all there is to say. For a file it can say only 0644 or 0755.
fn git_shows_mode(entry: &Entry) -> bool {
    let Some(blob) = Blob::of(entry) else { return false };
    entry.as_file().is_none() || blob.mode & 0o7777 == u32::from(entry.attrs.mode)
}

fn kind_unknown_to_git(entry: &Entry) -> Option<String> {
    Some(match entry.content {
        Content::File(_) | Content::Symlink(_) | Content::Submodule(_) => return None,
        Content::Dir(_) => "directory".into(),
        Content::Fifo => "FIFO".into(),
        Content::Socket => "socket".into(),
        Content::CharDevice(at) => format!("character device {}:{}", at.major, at.minor),
        Content::BlockDevice(at) => format!("block device {}:{}", at.major, at.minor),
    })
}

fn owner(owner: Option<Owner>) -> String {
    match owner {
        Some(Owner { uid, gid }) => format!("{uid}:{gid}"),
        None => "none".into(),
    }
}
