//! Backing up the checkout of an imported history.
//!
//! Git keeps no owners or mtimes, and of a mode only the execute bit. What a checkout has made up for
//! those is no change, or the first backup would differ from the import in every file. Later backups
//! record all that changes, but give no owner to a file that is the user's and has had none.

use nix::unistd::{getegid, geteuid};

use crate::object::{Content, Entry, Owner};

const GROUP_WRITE: u16 = 0o020;

/// What a checkout by this process's user gives to a file.
#[derive(Clone, Copy)]
pub(super) struct CheckoutHabits {
    owner: Owner,
    /// What the umask allows beyond 644 and 755.
    further_bits: u16,
    is_first_backup: bool,
}

/// How a branch's head stands to an import.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SinceImport {
    HeadIsImported,
    OnlyBackups,
}

impl CheckoutHabits {
    /// The mode of the checkout's top directory tells of the umask.
    pub fn of(top_mode: u16, since: SinceImport) -> Self {
        let is_first_backup = since == SinceImport::HeadIsImported;
        let owner = Owner { uid: geteuid().as_raw(), gid: getegid().as_raw() };
        Self {
            owner,
            further_bits: if is_first_backup { top_mode & GROUP_WRITE } else { 0 },
            is_first_backup,
        }
    }

    /// `new` as it is to be stored, where the head has `old`. Only an imported entry has no owner.
    pub fn settle(self, mut new: Entry, old: Option<&Entry>) -> Entry {
        let Some(old) = old.filter(|old| old.attrs.owner.is_none()) else { return new };
        let is_as_checked_out = new.attrs.owner == Some(self.owner)
            && [old.attrs.mode, old.attrs.mode | self.further_bits].contains(&new.attrs.mode)
            && (new.attrs.xattrs.is_empty() || new.attrs.xattrs == old.attrs.xattrs)
            && new.content.kind() == old.content.kind();
        if !is_as_checked_out {
            return new;
        }
        let is_empty_dir = new.as_dir().is_some_and(|dir| dir.entries == 0);
        if matches!(old.content, Content::Submodule(_)) && is_empty_dir {
            new.content = old.content.clone();
        }
        let mtime = if self.is_first_backup && new.content == old.content {
            old.attrs.mtime
        } else {
            new.attrs.mtime
        };
        new.attrs = old.attrs.clone();
        new.attrs.mtime = mtime;
        new
    }
}
