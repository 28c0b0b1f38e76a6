//! Lines for the changes that a Git patch cannot carry. `git apply` passes over them.

use super::blob::Blob;
use super::{PatchLine, PatchSink};
use crate::error::Result;
use crate::history::FileChange;
use crate::object::{Content, Entry, Owner};

pub(super) fn write(change: &FileChange, out: &mut PatchSink) -> Result<()> {
    let path = &change.subject().path;
    let mut note = |text: String| out(PatchLine::Note, format!("# {path}: {text}").as_bytes());
    let [old, new] = [change.before(), change.after()].map(|side| side.map(|side| &side.entry));
    let [was, is] = [old, new].map(|entry| entry.and_then(unknown_to_git));
    if was != is {
        was.into_iter().try_for_each(|kind| note(format!("{kind} removed")))?;
        return is.into_iter().try_for_each(|kind| note(format!("{kind} added")));
    }
    let (Some(old), Some(new)) = (old, new) else { return Ok(()) };
    let (a, b) = (&old.attrs, &new.attrs);
    let git_shows_mode = |entry: &Entry| {
        Blob::of(entry).is_some_and(|blob| {
            entry.as_file().is_none() || blob.mode & 0o7777 == u32::from(entry.attrs.mode)
        })
    };
    if a.mode != b.mode && !(git_shows_mode(old) && git_shows_mode(new)) {
        note(format!("mode {:04o} => {:04o}", a.mode, b.mode))?;
    }
    if a.owner != b.owner {
        note(format!("owner {} => {}", owner(a.owner), owner(b.owner)))?;
    }
    if a.xattrs != b.xattrs {
        note("extended attributes changed".into())?;
    }
    Ok(())
}

fn unknown_to_git(entry: &Entry) -> Option<String> {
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
    owner.map_or("none".into(), |Owner { uid, gid }| format!("{uid}:{gid}"))
}
