//! Giving a file the metadata of its entry, as far as this user may.

use nix::unistd::geteuid;

use super::report::CheckedOut;
use crate::backup::held_file::HeldFile;
use crate::backup::stat::FileStat;
use crate::object::{Attrs, Kind, Owner, TreePath, Xattrs};
use crate::work::ACCESS_ACL;

/// The setuid and setgid bits of a mode.
pub(super) const SET_ID_BITS: u16 = 0o6000;
pub(super) const OWNER_BITS: u16 = 0o700;
/// The system gives every file this, and lets nobody remove it.
const SELINUX_LABEL: &[u8] = b"security.selinux";

/// Whether [`set_attrs`] would change anything but the mtime of a file that has `found`.
pub(super) fn differs_beyond_mtime(found: &Attrs, wanted: &Attrs, kind: Kind) -> bool {
    let mut mode = wanted.mode;
    if wanted.owner.is_some() && wanted.owner != found.owner {
        if geteuid().is_root() {
            return true;
        }
        mode &= !SET_ID_BITS;
    }
    (kind != Kind::Symlink && found.mode != mode)
        || wanted.xattrs.iter().any(|(name, value)| found.xattrs.get(name) != Some(value))
        || found.xattrs.iter().any(|(name, _)| is_unwanted(name, wanted))
}

fn is_unwanted(xattr: &[u8], wanted: &Attrs) -> bool {
    xattr != SELINUX_LABEL && wanted.xattrs.get(xattr).is_none()
}

/// Removes the xattrs that a file has had or inherited, and that its entry lacks.
pub(super) fn remove_other_xattrs(
    held: &HeldFile,
    path: &TreePath,
    wanted: &Attrs,
    report: &mut CheckedOut,
) {
    match held.xattrs() {
        Ok(found) => {
            for (name, _) in found.iter().filter(|(name, _)| is_unwanted(name, wanted)) {
                report.note_if_failed(path, held.remove_xattr(name));
            }
        }
        Err(error) => report.note_if_failed(path, Err(error)),
    }
}

/// Sets all the metadata that it can, and notes a problem for each part that it cannot.
pub(super) fn set_attrs(
    held: &HeldFile,
    path: &TreePath,
    attrs: &Attrs,
    kind: Kind,
    report: &mut CheckedOut,
) {
    // The owner comes first, since a new one clears set-id bits and capabilities.
    let mut mode = attrs.mode;
    if let Some(Owner { uid, gid }) = attrs.owner
        && let Err(error) = held.set_owner(Some(uid), Some(gid))
    {
        // The program would run as somebody whom its owner never meant.
        mode &= !SET_ID_BITS;
        if geteuid().is_root() {
            report.note_if_failed(path, Err(error));
        } else {
            report.owners_not_restored += 1;
            // This works only for a group of the user's. One warning at the end covers both.
            _ = held.set_owner(None, Some(gid));
        }
    }
    // The ACL and the mode may take away the write permission that other xattrs need.
    for (name, value) in attrs.xattrs.iter().filter(|(name, _)| *name != ACCESS_ACL) {
        report.note_if_failed(path, held.set_xattr(name, value));
    }
    if let Some(acl) = attrs.xattrs.get(ACCESS_ACL) {
        report.note_if_failed(path, held.set_xattr(ACCESS_ACL, acl));
    }
    if kind != Kind::Symlink {
        report.note_if_failed(path, held.set_mode(mode));
    }
    report.note_if_failed(path, held.set_mtime(attrs.mtime));
}

/// Lets an ordinary user work in a directory that is closed to its own owner. Returns its old mode if
/// that was changed.
pub(super) fn unlock_dir(held: &HeldFile, stat: &FileStat) -> Option<u16> {
    let mode = stat.attrs(Xattrs::default()).mode;
    if geteuid().is_root() || mode & OWNER_BITS == OWNER_BITS {
        return None;
    }
    // In somebody else's, each name that cannot be written says so.
    held.set_mode(mode | OWNER_BITS).ok().map(|()| mode)
}
