//! Git's kinds of object, and their ids: the SHA-1 of `KIND SIZE`, a NUL and the body.

use std::{fmt, io};

use sha1::{Digest, Sha1};

use crate::object::Id;

/// The value is the kind's number in a pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::git) enum GitKind {
    Commit = 1,
    Tree = 2,
    Blob = 3,
    Tag = 4,
}

impl GitKind {
    /// The id of the object of this kind that has this body.
    pub fn id_of(self, body: &[u8]) -> Id {
        let mut hasher = GitHasher::new(self, body.len() as u64);
        hasher.update(body);
        hasher.finish()
    }
}

impl fmt::Display for GitKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Commit => "commit",
            Self::Tree => "tree",
            Self::Blob => "blob",
            Self::Tag => "tag",
        })
    }
}

/// Works out the id of an object whose body comes in parts.
pub(in crate::git) struct GitHasher(Sha1);

impl GitHasher {
    /// `size` is that of the whole body, in bytes.
    pub fn new(kind: GitKind, size: u64) -> Self {
        Self(Sha1::new_with_prefix(format!("{kind} {size}\0")))
    }

    pub fn update(&mut self, part: &[u8]) {
        self.0.update(part);
    }

    pub fn finish(self) -> Id {
        Id(self.0.finalize().into())
    }
}

impl io::Write for GitHasher {
    fn write(&mut self, part: &[u8]) -> io::Result<usize> {
        self.update(part);
        Ok(part.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Reads an id of 40 hex digits. `None` for any other text.
pub(in crate::git) fn parse_id(digits: &[u8]) -> Option<Id> {
    str::from_utf8(digits).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_those_of_git_hash_object() {
        let empty_tree = GitKind::Tree.id_of(b"");
        assert_eq!(empty_tree.to_string(), "4b825dc642cb6eb9a060e54bf8d69288fbee4904");
        let mut hasher = GitHasher::new(GitKind::Blob, 6);
        hasher.update(b"hel");
        hasher.update(b"lo\n");
        assert_eq!(Some(hasher.finish()), parse_id(b"ce013625030ba8dba906f756967f9e9ca394464a"));
    }
}
