//! Git commits, and the headers with which a revfs commit remembers the one that it came from.

use std::collections::HashSet;

use bytes::Bytes;
use gix::bstr::ByteSlice;

use super::object::{parse_id, split_message, take_field};
use super::{GitKind, Ident, Quirks};
use crate::error::{Error, Result};
use crate::object::{Commit, CommitId, Encode, Entry, Header, Id, malformed};

/// Each header is there only if its value cannot be derived. `docs/git.md` has the layouts.
const COMMITTER: &str = "git-committer";
const COMMITTER_DATE: &str = "git-committer-date";
const AUTHOR_DATE: &str = "git-author-date";
const FIELDS: &str = "git-fields";
const PARENTS: &str = "git-parents";
const VERBATIM: &str = "git-verbatim";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::git) struct GitCommit {
    pub tree: Id,
    pub parents: Vec<Id>,
    pub author: Ident,
    pub committer: Ident,
    /// The lines after the committer's: an encoding, signatures, merged tags.
    pub fields: Bytes,
    pub message: Bytes,
}

impl GitCommit {
    pub fn parse(mut body: &[u8]) -> Result<Self> {
        let tree = take_field(&mut body, "tree").and_then(parse_id);
        let tree = tree.ok_or_else(|| Error::failed("it names no tree"))?;
        let mut parents = Vec::new();
        while let Some(parent) = take_field(&mut body, "parent") {
            parents.push(parse_id(parent).ok_or_else(|| Error::failed("a parent is malformed"))?);
        }
        let author = take_field(&mut body, "author").map(Ident::parse).unwrap_or_default();
        let committer = take_field(&mut body, "committer").map(Ident::parse);
        let committer = committer.unwrap_or_else(|| author.clone());
        let (fields, message) = split_message(body);
        let (fields, message) = (Bytes::copy_from_slice(fields), Bytes::copy_from_slice(message));
        Ok(Self { tree, parents, author, committer, fields, message })
    }

    pub fn body(&self) -> Vec<u8> {
        let mut links = format!("tree {}\n", self.tree);
        links.extend(self.parents.iter().map(|parent| format!("parent {parent}\n")));
        let (author, committer) = (self.author.line("author"), self.committer.line("committer"));
        [links.as_bytes(), &author, &committer, &self.fields, b"\n", &self.message].concat()
    }

    /// The revfs commit for this one, whose bytes in Git are `body`.
    pub fn to_revfs(
        &self,
        body: &[u8],
        root: &Entry,
        mut parents: Vec<CommitId>,
        quirks: &Quirks,
    ) -> Result<Commit> {
        let mut seen = HashSet::new();
        parents.retain(|parent| seen.insert(*parent));
        let Self { author, committer, fields, message, .. } = self.clone().recoded(from_latin1);
        let (time, utc_offset) = committer.moment();
        let headers = [
            (Header::GIT_ID, Some(GitKind::Commit.id_of(body).0.to_vec())),
            (COMMITTER, (committer.who != author.who).then(|| committer.person())),
            (COMMITTER_DATE, unless_equal(&committer.date, &Ident::date_of(time, utc_offset))),
            (AUTHOR_DATE, unless_equal(&author.date, &committer.date)),
            (FIELDS, unless_equal(&fields, b"")),
            (PARENTS, (parents.len() != self.parents.len()).then(|| self.parents.to_bytes())),
            (Quirks::HEADER, (!quirks.is_empty()).then(|| quirks.to_bytes())),
        ];
        let present = headers.into_iter().filter_map(|(key, value)| Some(header(key, value?)));
        let mut commit = Commit {
            tree: root.as_dir().ok_or_else(|| malformed("a root that is not a directory"))?,
            root_attrs: root.attrs.clone(),
            parents,
            author: author.who,
            time,
            utc_offset,
            message,
            headers: present.collect(),
        };
        if Self::from_revfs(&commit, self.tree, self.parents.clone()).body() != body {
            commit.headers.push(header(VERBATIM, body.to_vec()));
        }
        Ok(commit)
    }

    /// What `commit` says, as a Git commit of `tree`.
    pub fn from_revfs(commit: &Commit, tree: Id, parents: Vec<Id>) -> Self {
        let value = |key| commit.header(key).cloned();
        let who = value(COMMITTER).map_or(commit.author.clone(), |who| Ident::parse(&who).who);
        let date = value(COMMITTER_DATE);
        let date = date.unwrap_or_else(|| Ident::date_of(commit.time, commit.utc_offset));
        let author_date = value(AUTHOR_DATE).unwrap_or_else(|| date.clone());
        let mut message = commit.message.clone();
        if commit.git_id().is_none() && message.last().is_some_and(|last| *last != b'\n') {
            message = [&message[..], b"\n"].concat().into();
        }
        let author = Ident { who: commit.author.clone(), date: author_date };
        let fields = value(FIELDS).unwrap_or_default();
        Self { tree, parents, author, committer: Ident { who, date }, fields, message }
            .recoded(to_latin1)
    }

    /// The bytes of the Git commit that `commit` came from, if that had this tree and these
    /// parents. It may have had more parents, beyond the edge of a shallow clone.
    pub fn original(commit: &Commit, tree: Id, parents: &[Id]) -> Result<Option<Vec<u8>>> {
        let listed = listed_parents(commit)?;
        let body = match commit.header(VERBATIM) {
            Some(body) => body.to_vec(),
            None => Self::from_revfs(commit, tree, listed.unwrap_or(parents.to_vec())).body(),
        };
        if commit.git_id() != Some(GitKind::Commit.id_of(&body)) {
            return Ok(None);
        }
        let original = Self::parse(&body)?;
        let fits = original.tree == tree
            && parents.len() == commit.parents.len()
            && parents.iter().all(|parent| original.parents.contains(parent));
        Ok(fits.then_some(body))
    }

    /// `parents` with any repeats that they had in Git.
    pub fn with_repeats(commit: &Commit, parents: Vec<Id>) -> Result<Vec<Id>> {
        let are_same =
            |listed: &Vec<Id>| HashSet::<&Id>::from_iter(listed) == HashSet::from_iter(&parents);
        Ok(listed_parents(commit)?.filter(are_same).unwrap_or(parents))
    }

    /// This commit with no more than `git fast-import` can write. A signature would not hold for
    /// a commit that has changed, so none is kept.
    pub fn tidied(self) -> Self {
        let fields = self.encoding().map(|name| [b"encoding ", name, b"\n"].concat());
        let (author, committer) = (self.author.tidied(), self.committer.tidied());
        let message = self.message.iter().copied().filter(|byte| *byte != 0).collect();
        Self { author, committer, fields: fields.unwrap_or_default().into(), message, ..self }
    }

    /// This commit in UTF-8 if it was in Latin-1, and with no fields.
    pub fn without_encoding(self) -> Self {
        Self { fields: Bytes::new(), ..self.recoded(from_latin1) }
    }

    fn encoding(&self) -> Option<&[u8]> {
        self.fields.lines().find_map(|line| line.strip_prefix(b"encoding "))
    }

    /// Converts the text if it is declared to be Latin-1, the one encoding that needs no table.
    fn recoded(mut self, convert: fn(&[u8]) -> Bytes) -> Self {
        let name = self.encoding().unwrap_or_default().to_ascii_lowercase();
        if matches!(&name[..], b"iso-8859-1" | b"iso8859-1" | b"latin1" | b"latin-1") {
            let (author, committer) = (&mut self.author.who, &mut self.committer.who);
            for text in [&mut author.name, &mut committer.name, &mut self.message] {
                *text = convert(text);
            }
        }
        self
    }
}

/// Takes out of a commit that has been rewritten all that only the Git commit it came from could
/// claim. Who made it and when, and the encoding of its text, still hold.
pub(crate) fn disown(commit: &mut Commit) {
    commit.headers.retain_mut(|Header { key, value }| match key.as_str() {
        Header::GIT_ID | PARENTS | VERBATIM | Quirks::HEADER => false,
        FIELDS => {
            let encoding =
                value.lines_with_terminator().find(|line| line.starts_with(b"encoding "));
            *value = Bytes::copy_from_slice(encoding.unwrap_or_default());
            !value.is_empty()
        }
        _ => true,
    });
}

fn listed_parents(commit: &Commit) -> Result<Option<Vec<Id>>> {
    commit.header(PARENTS).cloned().map(Vec::from_bytes).transpose()
}

fn header(key: &str, value: Vec<u8>) -> Header {
    Header { key: key.to_owned(), value: value.into() }
}

fn unless_equal(value: &[u8], derived: &[u8]) -> Option<Vec<u8>> {
    (value != derived).then(|| value.to_vec())
}

fn from_latin1(text: &[u8]) -> Bytes {
    text.iter().copied().map(char::from).collect::<String>().into()
}

fn to_latin1(text: &[u8]) -> Bytes {
    text.chars().map(|c| u8::try_from(c).unwrap_or(b'?')).collect()
}
