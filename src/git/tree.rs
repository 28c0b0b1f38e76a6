//! Git trees as they are read, with whatever is odd about them.

use std::cmp::Ordering;
use std::ops::Range;

use crate::error::{Error, Result};
use crate::object::{Content, Entry, Id, Name, Time, quote};

/// The deepest that imported directories may nest, which is also Git's own limit.
pub(in crate::git) const MAX_DEPTH: usize = 2048;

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
    pub fn parse(octal: &[u8]) -> Option<Self> {
        let bits = u32::from_str_radix(str::from_utf8(octal).ok()?, 8).ok()?;
        Some(match bits & libc::S_IFMT {
            libc::S_IFREG if bits & 0o100 == 0 => Self::File,
            libc::S_IFREG => Self::Executable,
            libc::S_IFLNK => Self::Symlink,
            libc::S_IFDIR => Self::Tree,
            0o160000 => Self::Submodule,
            _ => return None,
        })
    }

    /// `None` for a special file.
    pub fn of(entry: &Entry) -> Option<Self> {
        Some(match entry.content {
            Content::File(_) if entry.attrs.mode & 0o100 == 0 => Self::File,
            Content::File(_) => Self::Executable,
            Content::Symlink(_) => Self::Symlink,
            Content::Dir(_) => Self::Tree,
            Content::Submodule(_) => Self::Submodule,
            _ => return None,
        })
    }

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

    pub fn entry(self, content: Content, mtime: Time) -> Entry {
        Entry::new(content, self.permissions(), mtime)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct TreeItem<'a> {
    pub octal: &'a [u8],
    pub name: &'a [u8],
    pub id: Id,
}

impl TreeItem<'_> {
    /// Git sorts a directory as if its name ended in a slash.
    pub fn git_order(&self, other: &Self) -> Ordering {
        let shared = self.name.len().min(other.name.len());
        let next = |item: &Self| {
            let slash = || (GitMode::parse(item.octal) == Some(GitMode::Tree)).then_some(b'/');
            item.name.get(shared).copied().or_else(slash)
        };
        self.name[..shared].cmp(&other.name[..shared]).then_with(|| next(self).cmp(&next(other)))
    }
}

#[derive(Default)]
pub(super) struct GitTree {
    body: Vec<u8>,
    /// In the order of their names.
    places: Vec<Place>,
    /// The names as they are stored, if that is not in Git's order.
    pub odd_order: Vec<Name>,
}

/// Where an entry starts in the body, and where its name is.
struct Place {
    start: usize,
    name: Range<usize>,
}

impl GitTree {
    pub fn parse(body: Vec<u8>) -> Result<Self> {
        let (mut places, mut start) = (Vec::with_capacity(body.len() / 32), 0);
        while start < body.len() {
            let find =
                |from: usize, byte| Some(from + body[from..].iter().position(|b| *b == byte)?);
            let name = find(start, b' ').and_then(|space| Some(space + 1..find(space, 0)?));
            let name = name.filter(|name| name.end + 21 <= body.len());
            let name = name.ok_or_else(|| Error::failed("a tree is cut short"))?;
            let next = name.end + 21;
            places.push(Place { start, name });
            start = next;
        }
        let mut tree = Self { body, places, odd_order: Vec::new() };
        if !tree.items().is_sorted_by(|a, b| a.git_order(b).is_le()) {
            tree.odd_order =
                tree.items().map(|item| checked_name(item.name)).collect::<Result<_>>()?;
        }
        let name = |place: &Place| &tree.body[place.name.clone()];
        tree.places.sort_by(|a, b| name(a).cmp(name(b)));
        match tree.places.windows(2).find(|pair| name(&pair[0]) == name(&pair[1])) {
            Some(pair) => {
                Err(Error::failed(format!("a tree lists {} twice", quote(name(&pair[0])))))
            }
            None => Ok(tree),
        }
    }

    pub fn items(&self) -> impl Iterator<Item = TreeItem<'_>> {
        self.places.iter().map(|place| self.item(place))
    }

    pub fn get(&self, name: &[u8]) -> Option<TreeItem<'_>> {
        let index = self.places.binary_search_by(|place| self.body[place.name.clone()].cmp(name));
        index.ok().map(|index| self.item(&self.places[index]))
    }

    pub fn weight(&self) -> usize {
        128 + self.body.capacity() + self.places.capacity() * size_of::<Place>()
    }

    fn item(&self, Place { start, name }: &Place) -> TreeItem<'_> {
        let mut id = Id([0; 20]);
        id.0.copy_from_slice(&self.body[name.end + 1..name.end + 21]);
        TreeItem { octal: &self.body[*start..name.start - 1], name: &self.body[name.clone()], id }
    }
}

/// Refuses a name that could lead out of a directory, or that Linux does not allow.
pub(in crate::git) fn checked_name(name: &[u8]) -> Result<Name> {
    Name::new(name).map_err(|_| {
        let shown = quote(&name[..name.len().min(Name::MAX)]);
        Error::failed(format!("an entry is named `{shown}`, which no file can be")).with_hint(
            "a name has 1 to 255 bytes, holds no slash or NUL, and is neither `.` nor `..`",
        )
    })
}

/// Whether Git takes this name for its own directory, and so refuses to check it out.
pub(in crate::git) fn is_reserved(name: &Name) -> bool {
    name.as_bytes().eq_ignore_ascii_case(b".git")
}
