//! The mode of an entry in a Git tree.

use crate::object::{Content, Entry, Time};

/// The one permission bit that Git keeps.
const OWNER_EXECUTE: u32 = 0o100;
/// The file type that Git has made up for a submodule.
const GITLINK: u32 = 0o160000;

/// All that Git keeps of an entry's type and permissions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::git) enum GitMode {
    File,
    Executable,
    Symlink,
    Tree,
    Submodule,
}

impl GitMode {
    /// Reads a mode however it is spelled, such as `100664` or `040000`. `None` if Git has no such.
    pub fn parse(octal: &[u8]) -> Option<Self> {
        let bits = u32::from_str_radix(str::from_utf8(octal).ok()?, 8).ok()?;
        Some(match bits & libc::S_IFMT {
            libc::S_IFREG if bits & OWNER_EXECUTE == 0 => Self::File,
            libc::S_IFREG => Self::Executable,
            libc::S_IFLNK => Self::Symlink,
            libc::S_IFDIR => Self::Tree,
            GITLINK => Self::Submodule,
            _ => return None,
        })
    }

    /// `None` for a special file.
    pub fn of(entry: &Entry) -> Option<Self> {
        Some(match entry.content {
            Content::File(_) if u32::from(entry.attrs.mode) & OWNER_EXECUTE == 0 => Self::File,
            Content::File(_) => Self::Executable,
            Content::Symlink(_) => Self::Symlink,
            Content::Dir(_) => Self::Tree,
            Content::Submodule(_) => Self::Submodule,
            _ => return None,
        })
    }

    /// The canonical spelling.
    pub fn octal(self) -> &'static str {
        match self {
            Self::File => "100644",
            Self::Executable => "100755",
            Self::Symlink => "120000",
            Self::Tree => "40000",
            Self::Submodule => "160000",
        }
    }

    /// What a checkout gives under the usual umask.
    pub fn permissions(self) -> u16 {
        match self {
            Self::File => 0o644,
            Self::Symlink => 0o777,
            Self::Executable | Self::Tree | Self::Submodule => 0o755,
        }
    }

    /// An entry with this mode's permissions, and no owner.
    pub fn entry(self, content: Content, mtime: Time) -> Entry {
        Entry::new(content, self.permissions(), mtime)
    }
}
