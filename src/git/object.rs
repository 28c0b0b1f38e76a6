//! Git's kinds of object, and how it names them.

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

/// Reads an id of 40 hex digits.
pub(in crate::git) fn parse_id(digits: &[u8]) -> Option<Id> {
    str::from_utf8(digits).ok()?.parse().ok()
}

/// Takes the line `KEY VALUE` off the front of a commit or tag, if it is there.
pub(super) fn take_field<'a>(text: &mut &'a [u8], key: &str) -> Option<&'a [u8]> {
    let line = text.strip_prefix(key.as_bytes())?.strip_prefix(b" ")?;
    let end = line.iter().position(|byte| *byte == b'\n')?;
    *text = &line[end + 1..];
    Some(&line[..end])
}

/// Splits what is left of a commit or tag at its first empty line, into fields and message.
pub(super) fn split_message(mut text: &[u8]) -> (&[u8], &[u8]) {
    let whole = text;
    while let Some(end) = text.iter().position(|byte| *byte == b'\n') {
        if end == 0 {
            return (&whole[..whole.len() - text.len()], &text[1..]);
        }
        text = &text[end + 1..];
    }
    (&whole[..whole.len() - text.len()], text)
}
