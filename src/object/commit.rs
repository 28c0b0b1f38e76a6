//! Commits: one root directory, where it came from, and who made it when and why.

use std::fmt;

use bytes::Bytes;

use super::codec::{Decoder, Encode, Encoder, malformed};
use super::entry::{Attrs, Content, DirRef, Entry};
use super::id::{CommitId, Id};
use super::time::Time;
use crate::error::Result;

const MAX_PARENTS: usize = 1024;
const MAX_HEADERS: usize = 65_536;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Commit {
    pub tree: DirRef,
    /// The metadata of the root directory, which has no entry elsewhere to hold it.
    pub root_attrs: Attrs,
    pub parents: Vec<CommitId>,
    pub author: Author,
    pub time: Time,
    /// Seconds east of UTC where the commit was made.
    pub utc_offset: i32,
    /// UTF-8 by convention.
    pub message: Bytes,
    /// Anything else, in the order given. Readers ignore keys that they do not know.
    pub headers: Vec<Header>,
}

/// A name and an address, both UTF-8 by convention.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Author {
    pub name: Bytes,
    pub email: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub key: String,
    pub value: Bytes,
}

impl Header {
    /// The key whose value is the 20-byte id of the Git commit that this one was imported from.
    pub const GIT_ID: &str = "git-id";
}

impl Commit {
    pub fn root(&self) -> Entry {
        Entry { attrs: self.root_attrs.clone(), content: Content::Dir(self.tree), link: None }
    }

    /// The value of the first header with this key.
    pub fn header(&self, key: &str) -> Option<&Bytes> {
        self.headers.iter().find(|header| header.key == key).map(|header| &header.value)
    }

    /// The Git commit that this one was imported from.
    pub fn git_id(&self) -> Option<Id> {
        let value: &[u8] = self.header(Header::GIT_ID)?;
        // A header may hold anything, and a value of another length names no commit.
        value.try_into().ok().map(Id)
    }
}

impl Author {
    /// Reads `Name <address>`, or a bare name.
    pub fn parse(text: &str) -> Self {
        let (name, email) = text.split_once('<').unwrap_or((text, ""));
        let owned = |part: &str| Bytes::copy_from_slice(part.trim().as_bytes());
        Self { name: owned(name), email: owned(email.trim_end().trim_end_matches('>')) }
    }
}

impl fmt::Display for Author {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.name))?;
        if !self.email.is_empty() {
            write!(f, " <{}>", String::from_utf8_lossy(&self.email))?;
        }
        Ok(())
    }
}

impl Encode for Header {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.key).bytes(&self.value);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { key: input.get()?, value: input.bytes()? })
    }
}

impl Encode for Commit {
    fn encode(&self, out: &mut Encoder) {
        let parents: Vec<Id> = self.parents.iter().map(|parent| parent.0).collect();
        out.put(&self.tree).put(&self.root_attrs).put(&parents);
        out.bytes(&self.author.name).bytes(&self.author.email);
        out.put(&self.time).int(self.utc_offset.into()).bytes(&self.message).put(&self.headers);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self {
            tree: input.get()?,
            root_attrs: input.get()?,
            parents: input.list(MAX_PARENTS)?.into_iter().map(CommitId).collect(),
            author: Author { name: input.bytes()?, email: input.bytes()? },
            time: input.get()?,
            utc_offset: input.int()?.try_into().map_err(|_| malformed("a UTC offset"))?,
            message: input.bytes()?,
            headers: input.list(MAX_HEADERS)?,
        })
    }
}
