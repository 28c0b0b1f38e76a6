//! What the maker of a commit has to say about it.

use bytes::Bytes;

use crate::error::Result;
use crate::history::{RefName, Revision, Tag, Transaction};
use crate::object::{Author, Commit, CommitId, Entry, Header, Time, malformed};

/// All that a commit says besides its tree and its first parent.
#[derive(Clone, Default)]
pub(crate) struct CommitNote {
    pub author: Author,
    pub message: Bytes,
    /// The moment of the snapshot if `None`.
    pub time: Option<Time>,
    /// Seconds east of UTC.
    pub utc_offset: i32,
    pub other_parents: Vec<CommitId>,
    pub headers: Vec<Header>,
    /// Commit even if the tree is that of the head.
    pub allow_empty: bool,
    /// Set if the user asked for this very commit. No other may conclude a merge.
    pub is_deliberate: bool,
    /// A new tag for the resulting revision.
    pub tag: Option<RefName>,
}

impl CommitNote {
    /// The commit of `root` on top of `head`.
    pub fn commit(&self, root: &Entry, head: Option<&Revision>) -> Result<Commit> {
        let tree = root.as_dir().ok_or_else(|| malformed("a root that is not a directory"))?;
        let mut parents = Vec::new();
        if let Some(head) = head {
            parents.push(head.id);
        }
        parents.extend_from_slice(&self.other_parents);
        Ok(Commit {
            tree,
            root_attrs: root.attrs.clone(),
            parents,
            author: self.author.clone(),
            time: self.time.unwrap_or_else(Time::now),
            utc_offset: self.utc_offset,
            message: self.message.clone(),
            headers: self.headers.clone(),
        })
    }

    /// Points the note's tag, if it has one, at `target`.
    pub fn set_tag(&self, transaction: &mut Transaction, target: Option<&Revision>) -> Result<()> {
        let Some(name) = &self.tag else { return Ok(()) };
        let Some(target) = target else { return Ok(()) };
        transaction.set_tag(name, &Tag { target: target.number, annotations: Vec::new() })
    }
}
