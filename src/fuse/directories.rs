//! Requests on the names in a directory: looking up, creating, renaming and listing.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{Generation, INodeNo, ReplyDirectory, ReplyDirectoryPlus};
use nix::errno::Errno;

use super::connection::Connection;
use super::ownership::Ownership;
use super::replies::{attributes, device, errno, file_type, lifetime};
use crate::error::Result;
use crate::object::{Content, DirRef, Entry, FileRef, Name, Owner, Time};
use crate::view::{Found, Ino, Lookup, View, hold_by_number, parent_of};
use crate::work::{Creation, RenameMode, Stat, ops};

/// `.` and `..` take the first two directory offsets.
const DOT_ENTRIES: u64 = 2;

pub(super) fn name(name: &OsStr) -> Result<Name> {
    Name::new(name.as_bytes())
}

/// A directory that is not one of the mount's, for replies in which only the number counts.
pub(super) fn bare(ino: Ino) -> Found {
    let stat = Stat::from(&Entry::new(Content::Dir(DirRef::empty()), 0, Time::default()));
    Found { ino, generation: 0, stat, keep_name: true, keep_stat: true }
}

/// The kernel asks for `.` to open a file handle, and for `..` to find that directory's path.
pub(super) fn lookup(connection: &Connection, dir: Ino, child: &OsStr) -> Result<Found> {
    let view = &connection.view;
    if child == "." || child == ".." {
        return hold_by_number(view, if child == "." { dir } else { parent_of(view, dir)? });
    }
    connection.await_changes_of(dir);
    match view.lookup(dir, &name(child)?)? {
        Lookup::Found(found) => Ok(found),
        // Inode 0 is how to say `ENOENT` with a lifetime.
        Lookup::Missing { keep: true } => Ok(bare(Ino(0))),
        Lookup::Missing { keep: false } => Err(Errno::ENOENT.into()),
    }
}

/// What `mknod` makes.
pub(super) fn special_content(mode: u32, rdev: u32) -> Result<Content> {
    match mode & libc::S_IFMT {
        libc::S_IFREG => Ok(Content::File(FileRef::empty())),
        libc::S_IFIFO => Ok(Content::Fifo),
        libc::S_IFSOCK => Ok(Content::Socket),
        libc::S_IFCHR => Ok(Content::CharDevice(device(rdev))),
        libc::S_IFBLK => Ok(Content::BlockDevice(device(rdev))),
        _ => Err(Errno::EINVAL.into()),
    }
}

pub(super) fn creation(content: Content, mode: u32, umask: u32, owner: fuser::Owner) -> Creation {
    let owner = Owner { uid: owner.uid, gid: owner.gid };
    Creation { content, mode: mode as u16, umask: umask as u16, owner }
}

pub(super) fn create(
    view: &View,
    dir: INodeNo,
    child: Option<&OsStr>,
    new: Creation,
) -> Result<Found> {
    let dir = view.writable(Ino(dir.0))?;
    let child = child.map(name).transpose()?;
    let (node, stat) = ops::create(view.work(), dir, child.as_ref(), new)?;
    Ok(view.found_in_work(node, stat, child.as_ref().map(|name| (dir, name))))
}

/// `owner` is that of the whiteout, if `flags` ask for one.
pub(super) fn rename(
    view: &View,
    (dir, old): (INodeNo, &OsStr),
    (new_dir, new): (INodeNo, &OsStr),
    flags: u32,
    owner: Owner,
) -> Result<()> {
    let from = (view.writable_at(Ino(dir.0), old.as_bytes())?, &name(old)?);
    let to = (view.writable_at(Ino(new_dir.0), new.as_bytes())?, &name(new)?);
    let mode = match flags & !libc::RENAME_WHITEOUT {
        0 => RenameMode::Replace,
        libc::RENAME_NOREPLACE => RenameMode::NoReplace,
        libc::RENAME_EXCHANGE if flags == libc::RENAME_EXCHANGE => RenameMode::Exchange,
        _ => return Err(Errno::EINVAL.into()),
    };
    if flags & libc::RENAME_WHITEOUT == 0 {
        ops::rename(view.work(), from, to, mode)?;
    } else {
        ops::rename_with_whiteout(view.work(), from, to, mode, owner)?;
    }
    view.note_new_name(to.0, to.1);
    if mode == RenameMode::Exchange {
        view.note_new_name(from.0, from.1);
    }
    Ok(())
}

pub(super) fn list_names(view: &View, dir: Ino, offset: u64, mut reply: ReplyDirectory) {
    let mut held = Vec::new();
    let listed = list(view, dir, offset, &mut |next, name, found| {
        let fits = !reply.add(INodeNo(found.ino.0), next, file_type(found.stat.kind), name);
        if fits && next > DOT_ENTRIES {
            held.push(found.ino);
        }
        fits
    });
    // Without attributes the kernel takes no references.
    for ino in held {
        view.forget(ino, 1);
    }
    view.holds().flush();
    match listed {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(&error)),
    }
}

pub(super) fn list_entries(
    view: &View,
    dir: Ino,
    offset: u64,
    ownership: Ownership,
    mut reply: ReplyDirectoryPlus,
) {
    let listed = list(view, dir, offset, &mut |next, name, found| {
        let keep = found.keep_name && found.keep_stat;
        let attributes = attributes(found, ownership);
        !reply.add(
            attributes.ino,
            next,
            name,
            &lifetime(keep),
            &attributes,
            Generation(found.generation.into()),
        )
    });
    view.holds().flush();
    match listed {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(&error)),
    }
}

/// Lists `.`, `..` and the entries until `add` refuses one. A failure part-way is left for the
/// next request to meet, so that the entries before it are delivered.
fn list(
    view: &View,
    dir: Ino,
    offset: u64,
    add: &mut dyn FnMut(u64, &OsStr, &Found) -> bool,
) -> Result<()> {
    // Both always fit, since a reply is at least a page.
    if offset < 1 {
        add(1, ".".as_ref(), &bare(dir));
    }
    if offset < DOT_ENTRIES {
        // A directory whose revision has been forgotten can still be listed.
        add(DOT_ENTRIES, "..".as_ref(), &bare(parent_of(view, dir).unwrap_or(dir)));
    }
    let mut is_empty = offset >= DOT_ENTRIES;
    let listed = view.list(dir, offset.saturating_sub(DOT_ENTRIES), &mut |next, name, found| {
        is_empty = false;
        add(next + DOT_ENTRIES, name.as_os_str(), found)
    });
    if is_empty { listed } else { Ok(()) }
}
