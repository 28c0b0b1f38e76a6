//! A revision, as a program sees it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use bytes::Bytes;

use crate::history;
use crate::object::{Author, Commit, CommitId};

/// Who made a revision, when and why. Its text is UTF-8 by convention, and is given as it is stored.
#[derive(Clone, Debug)]
pub struct Revision {
    number: u32,
    id: CommitId,
    parents: Vec<u32>,
    time: SystemTime,
    author: Author,
    message: Bytes,
}

impl Revision {
    pub(super) fn new(revision: &history::Revision, commit: Commit) -> Self {
        Self {
            number: revision.number.0,
            id: revision.id,
            parents: revision.parents.iter().map(|parent| parent.0).collect(),
            time: commit.time.into(),
            author: commit.author,
            message: commit.message,
        }
    }

    /// Its number in this repository, as in `revs/`. Numbers start at 1 and are never reused.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// Its id in 40 hex digits, which is the same in every replica.
    pub fn id(&self) -> String {
        self.id.to_string()
    }

    /// The numbers of its parents. One that is forgotten gives way to its nearest ancestors.
    pub fn parents(&self) -> &[u32] {
        &self.parents
    }

    /// When it was made.
    pub fn time(&self) -> SystemTime {
        self.time
    }

    /// Who made it.
    pub fn author_name(&self) -> &OsStr {
        OsStr::from_bytes(&self.author.name)
    }

    /// The author's address, which may be empty.
    pub fn author_email(&self) -> &OsStr {
        OsStr::from_bytes(&self.author.email)
    }

    /// Its whole message, which may be empty.
    pub fn message(&self) -> &OsStr {
        OsStr::from_bytes(&self.message)
    }
}
