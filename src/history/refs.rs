//! Branches and tags.

use std::fmt;

use bytes::Bytes;

use super::{History, RevNo, Revision, Transaction};
use crate::error::{Error, Result};
use crate::object::{Decoder, Encode, Encoder, Name, malformed, quote};
use crate::store::Table;

const CURRENT_BRANCH: &[u8] = b"current-branch";
const MAX_REF_NAME: usize = 1024;

/// The name of a branch or tag: one or more file names, joined by slashes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
pub(crate) struct RefName(String);

impl RefName {
    pub fn new(name: &str) -> Result<Self> {
        let flaw = if name.len() > MAX_REF_NAME {
            "it is longer than 1,024 bytes"
        } else if name.split('/').any(|part| Name::new(part).is_err()) {
            "each part between slashes must be a file name of 1 to 255 bytes"
        } else if name.contains("..")
            || name.contains(|c: char| c.is_control() || "~:*?\\".contains(c))
        {
            "it may not hold `..`, `~`, `:`, `*`, `?`, a backslash or a control character"
        } else {
            return Ok(Self(name.to_owned()));
        };
        Err(Error::failed(format!(
            "{} cannot name a branch or tag: {flaw}",
            quote(name.as_bytes())
        )))
    }

    /// The first branch of every repository.
    pub fn main() -> Self {
        Self("main".to_owned())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn key(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub fn from_key(key: &[u8]) -> Result<Self> {
        let name = str::from_utf8(key).ok().and_then(|name| Self::new(name).ok());
        name.ok_or_else(|| malformed("the name of a branch or tag"))
    }
}

impl fmt::Display for RefName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Tag {
    pub target: RevNo,
    /// The Git tag objects of an imported annotated tag, outermost first.
    pub annotations: Vec<Bytes>,
}

impl Encode for Tag {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.target).put(&self.annotations);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { target: input.get()?, annotations: input.get()? })
    }
}

impl History {
    /// The branch that commands and mounts use when they are given none.
    pub fn current_branch(&self) -> Result<RefName> {
        let name = self.store.get_raw(Table::State, CURRENT_BRANCH)?;
        name.map_or_else(|| Ok(RefName::main()), |name| RefName::from_key(&name))
    }

    /// A branch's newest revision. A branch has none before its first commit.
    pub fn head(&self, branch: &RefName) -> Result<Option<Revision>> {
        let number = self.store.get(Table::Branches, branch.key())?;
        number.map(|number| self.revision(number)).transpose()
    }

    pub fn tag(&self, name: &RefName) -> Result<Option<Tag>> {
        self.store.get(Table::Tags, name.key())
    }

    /// The branches whose names start with `prefix`, in order.
    pub fn branches(
        &self,
        prefix: &str,
    ) -> impl Iterator<Item = Result<(RefName, RevNo)>> + use<'_> {
        self.refs(Table::Branches, prefix)
    }

    /// The tags whose names start with `prefix`, in order.
    pub fn tags(&self, prefix: &str) -> impl Iterator<Item = Result<(RefName, Tag)>> + use<'_> {
        self.refs(Table::Tags, prefix)
    }

    fn refs<T: Encode>(
        &self,
        table: Table,
        prefix: &str,
    ) -> impl Iterator<Item = Result<(RefName, T)>> + use<'_, T> {
        self.store.scan(table, prefix.as_bytes()).map(|row| {
            let (key, value) = row?;
            Ok((RefName::from_key(&key)?, T::from_bytes(value)?))
        })
    }

    /// A reference in `table` that is a directory above `name`, or lies below it. The mount could
    /// not show both.
    pub fn nested_with(&self, table: Table, name: &RefName) -> Result<Option<RefName>> {
        for (end, _) in name.0.match_indices('/') {
            if self.store.get_raw(table, &name.key()[..end])?.is_some() {
                return RefName::from_key(&name.key()[..end]).map(Some);
            }
        }
        let below = self.store.scan(table, format!("{name}/").as_bytes()).next().transpose()?;
        below.map(|(key, _)| RefName::from_key(&key)).transpose()
    }
}

impl Transaction<'_> {
    /// Moves a branch and nothing else. `Repo::advance` also brings its `work/` along.
    pub fn set_head(&mut self, branch: &RefName, head: RevNo) -> Result<()> {
        self.require_revision(head)?;
        self.set_ref(Table::Branches, branch, &head)
    }

    pub fn set_tag(&mut self, name: &RefName, tag: &Tag) -> Result<()> {
        self.require_revision(tag.target)?;
        self.set_ref(Table::Tags, name, tag)
    }

    pub fn set_current_branch(&mut self, branch: &RefName) {
        self.batch.put(Table::State, CURRENT_BRANCH, branch.key());
    }

    fn set_ref(&mut self, table: Table, name: &RefName, value: &impl Encode) -> Result<()> {
        if self.history.store.get_raw(table, name.key())?.is_none()
            && let Some(other) = self.history.nested_with(table, name)?
        {
            let message =
                format!("{name} cannot exist beside {other}: one would be inside the other");
            return Err(Error::failed(message).with_hint("choose another name"));
        }
        self.batch.put(table, name.key(), &value.to_bytes());
        Ok(())
    }
}
