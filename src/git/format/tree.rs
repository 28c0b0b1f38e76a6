//! Git's tree objects: for each entry, `MODE NAME`, a NUL, and the id in binary.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::ops::Range;

use bytes::Bytes;

use super::mode::GitMode;
use crate::error::{Error, Result};
use crate::object::{Id, Name, quote};

/// The deepest that imported directories may nest, which is also Git's own limit.
pub(in crate::git) const MAX_DEPTH: usize = 2048;

const ID_BYTES: usize = 20;
/// What an entry takes beside its name: six digits of mode, a space, a NUL and the id.
const ENTRY_OVERHEAD_BYTES: usize = 8 + ID_BYTES;
/// A guess at the size of an entry, to reserve room by.
const TYPICAL_ENTRY_BYTES: usize = 32;
/// About what a parsed tree takes in a cache, beside its vectors.
const TREE_OVERHEAD_BYTES: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::git) struct GitTreeEntry<'a> {
    /// The mode as it is spelled.
    pub octal: &'a [u8],
    /// Not checked yet: see [`checked_name`].
    pub name: &'a [u8],
    pub id: Id,
}

impl GitTreeEntry<'_> {
    /// Git sorts a directory as if its name ended in a slash.
    fn git_order(&self, other: &Self) -> Ordering {
        let shared = self.name.len().min(other.name.len());
        let by_shared_part = self.name[..shared].cmp(&other.name[..shared]);
        by_shared_part.then_with(|| self.sort_byte(shared).cmp(&other.sort_byte(shared)))
    }

    fn sort_byte(&self, index: usize) -> Option<u8> {
        match self.name.get(index) {
            Some(byte) => Some(*byte),
            None if GitMode::parse(self.octal) == Some(GitMode::Tree) => Some(b'/'),
            None => None,
        }
    }
}

/// A parsed tree, in which no name occurs twice.
pub(in crate::git) struct GitTree {
    body: Vec<u8>,
    /// In the bytewise order of the names, as in a directory of ours. That is not Git's order.
    positions: Vec<EntryPosition>,
    /// The names as they are stored, if that is not in Git's order. Otherwise empty.
    pub unsorted_names: Vec<Name>,
}

/// Where in a tree's body an entry starts, and where its name is.
struct EntryPosition {
    start: usize,
    name: Range<usize>,
}

impl EntryPosition {
    /// `None` if the body ends within the entry.
    fn find(body: &[u8], start: usize) -> Option<Self> {
        let space = start + body[start..].iter().position(|byte| *byte == b' ')?;
        let nul = space + body[space..].iter().position(|byte| *byte == 0)?;
        let position = Self { start, name: space + 1..nul };
        (position.id().end <= body.len()).then_some(position)
    }

    fn octal(&self) -> Range<usize> {
        self.start..self.name.start - 1
    }

    fn id(&self) -> Range<usize> {
        let start = self.name.end + 1;
        start..start + ID_BYTES
    }

    fn name_in<'a>(&self, body: &'a [u8]) -> &'a [u8] {
        &body[self.name.clone()]
    }
}

impl GitTree {
    pub fn parse(body: Vec<u8>) -> Result<Self> {
        let mut positions = Vec::with_capacity(body.len() / TYPICAL_ENTRY_BYTES);
        let mut start = 0;
        while start < body.len() {
            let position = EntryPosition::find(&body, start);
            let position = position.ok_or_else(|| Error::failed("a tree is cut short"))?;
            start = position.id().end;
            positions.push(position);
        }
        let mut tree = Self { body, positions, unsorted_names: Vec::new() };
        // Until they are sorted below, the entries come in the order in which they are stored.
        if !tree.entries().is_sorted_by(|a, b| a.git_order(b).is_le()) {
            let names = tree.entries().map(|entry| checked_name(entry.name));
            tree.unsorted_names = names.collect::<Result<_>>()?;
        }
        let body = &tree.body;
        tree.positions.sort_by(|a, b| a.name_in(body).cmp(b.name_in(body)));
        for pair in tree.positions.windows(2) {
            let name = pair[0].name_in(body);
            if name == pair[1].name_in(body) {
                return Err(Error::failed(format!("a tree lists {} twice", quote(name))));
            }
        }
        Ok(tree)
    }

    /// In the bytewise order of their names.
    pub fn entries(&self) -> impl Iterator<Item = GitTreeEntry<'_>> {
        self.positions.iter().map(|position| self.entry_at(position))
    }

    pub fn get(&self, name: &[u8]) -> Option<GitTreeEntry<'_>> {
        let found = self.positions.binary_search_by(|at| at.name_in(&self.body).cmp(name));
        Some(self.entry_at(&self.positions[found.ok()?]))
    }

    /// About how much memory it takes.
    pub fn memory_bytes(&self) -> usize {
        let positions = self.positions.capacity() * size_of::<EntryPosition>();
        TREE_OVERHEAD_BYTES + self.body.capacity() + positions
    }

    fn entry_at(&self, position: &EntryPosition) -> GitTreeEntry<'_> {
        let mut id = Id([0; ID_BYTES]);
        id.0.copy_from_slice(&self.body[position.id()]);
        GitTreeEntry { octal: &self.body[position.octal()], name: position.name_in(&self.body), id }
    }
}

/// The bytes of a tree. Its entries are in the order of `unsorted_names`, or in Git's if that is
/// empty.
pub(in crate::git) fn tree_body(mut entries: Vec<GitTreeEntry>, unsorted_names: &[Name]) -> Bytes {
    entries.sort_by(GitTreeEntry::git_order);
    if !unsorted_names.is_empty() {
        let ranks: HashMap<&[u8], usize> =
            unsorted_names.iter().map(Name::as_bytes).zip(0..).collect();
        entries.sort_by_key(|entry| ranks.get(entry.name));
    }
    let size = entries.iter().map(|entry| entry.name.len() + ENTRY_OVERHEAD_BYTES).sum();
    let mut body = Vec::with_capacity(size);
    for entry in entries {
        body.extend_from_slice(entry.octal);
        body.push(b' ');
        body.extend_from_slice(entry.name);
        body.push(0);
        body.extend_from_slice(&entry.id.0);
    }
    body.into()
}

/// Refuses a name that could lead out of a directory, or that Linux does not allow.
pub(in crate::git) fn checked_name(name: &[u8]) -> Result<Name> {
    // The errno of `Name::new` would say less than this message does.
    Name::new(name).map_err(|_| {
        let shown = quote(&name[..name.len().min(Name::MAX)]);
        Error::failed(format!("an entry is named `{shown}`, which no file can be")).with_hint(
            "a name has 1 to 255 bytes, holds no slash or NUL, and is neither `.` nor `..`",
        )
    })
}

/// Whether Git takes this name for its own directory, and so refuses to check it out.
pub(in crate::git) fn is_dot_git(name: &Name) -> bool {
    name.as_bytes().eq_ignore_ascii_case(b".git")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A tree of these `MODE NAME` entries, in this order.
    fn body_of(entries: &[&str]) -> Vec<u8> {
        entries.iter().flat_map(|entry| [entry.as_bytes(), b"\0", &[7; 20]].concat()).collect()
    }

    fn written_back(tree: &GitTree) -> Bytes {
        tree_body(tree.entries().collect(), &tree.unsorted_names)
    }

    fn error_of(body: Vec<u8>) -> String {
        GitTree::parse(body).err().unwrap().to_string()
    }

    #[test]
    fn a_directory_sorts_as_if_it_ended_in_a_slash() {
        let body = body_of(&["100644 a.txt", "40000 a", "100755 a0"]);
        let tree = GitTree::parse(body.clone()).unwrap();
        assert!(tree.unsorted_names.is_empty());
        let names: Vec<_> = tree.entries().map(|entry| quote(entry.name)).collect();
        assert_eq!(names, ["a", "a.txt", "a0"]);
        assert_eq!(tree.get(b"a").unwrap().octal, b"40000");
        assert!(tree.get(b"b").is_none());
        assert_eq!(written_back(&tree), body);
    }

    #[test]
    fn an_unsorted_tree_is_written_back_as_it_was() {
        let body = body_of(&["100664 b", "040000 c", "100644 a"]);
        let tree = GitTree::parse(body.clone()).unwrap();
        assert_eq!(tree.unsorted_names.len(), 3);
        assert_eq!(written_back(&tree), body);
    }

    #[test]
    fn a_tree_that_is_cut_short_or_repeats_a_name_is_refused() {
        let whole = body_of(&["100644 a"]);
        for length in 1..whole.len() {
            assert_eq!(error_of(whole[..length].to_vec()), "a tree is cut short");
        }
        let repeated = body_of(&["100644 a", "100644 a.txt", "40000 a"]);
        assert_eq!(error_of(repeated), "a tree lists a twice");
    }
}
