//! Git's commit objects.

use bytes::Bytes;
use gix::bstr::ByteSlice;

use super::fields::{split_message, take_field};
use super::ident::Ident;
use super::object::parse_id;
use crate::error::{Error, Result};
use crate::object::Id;

/// How the field that declares a commit's encoding begins.
pub(in crate::git) const ENCODING_FIELD: &[u8] = b"encoding ";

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
    /// Only the tree and the parents must be well formed. If anything else is not,
    /// [`body`](Self::body) may give other bytes than were parsed.
    pub fn parse(mut body: &[u8]) -> Result<Self> {
        let tree = take_field(&mut body, "tree").and_then(parse_id);
        let tree = tree.ok_or_else(|| Error::failed("it names no tree"))?;
        let mut parents = Vec::new();
        while let Some(parent) = take_field(&mut body, "parent") {
            parents.push(parse_id(parent).ok_or_else(|| Error::failed("a parent is malformed"))?);
        }
        let author = take_field(&mut body, "author").map(Ident::parse).unwrap_or_default();
        let committer = match take_field(&mut body, "committer") {
            Some(line) => Ident::parse(line),
            None => author.clone(),
        };
        let (fields, message) = split_message(body);
        Ok(Self {
            tree,
            parents,
            author,
            committer,
            fields: Bytes::copy_from_slice(fields),
            message: Bytes::copy_from_slice(message),
        })
    }

    /// The commit's bytes in Git.
    pub fn body(&self) -> Vec<u8> {
        let mut links = format!("tree {}\n", self.tree);
        for parent in &self.parents {
            links.push_str(&format!("parent {parent}\n"));
        }
        let author = self.author.line("author");
        let committer = self.committer.line("committer");
        [links.as_bytes(), &author, &committer, &self.fields, b"\n", &self.message].concat()
    }

    /// This commit with no more than `git fast-import` can write. A signature would not hold for
    /// a commit that has changed, so none is kept.
    pub fn sanitized(self) -> Self {
        let encoding_line = self.encoding().map(|name| [ENCODING_FIELD, name, b"\n"].concat());
        Self {
            author: self.author.sanitized(),
            committer: self.committer.sanitized(),
            fields: encoding_line.unwrap_or_default().into(),
            message: self.message.iter().copied().filter(|byte| *byte != 0).collect(),
            ..self
        }
    }

    /// This commit in UTF-8 if it was in Latin-1, and with no fields.
    pub fn without_encoding(self) -> Self {
        Self { fields: Bytes::new(), ..self.decoded() }
    }

    /// This commit with its names and message in UTF-8, if it declares Latin-1. That is the one
    /// encoding that needs no table. The declaration stays.
    pub fn decoded(self) -> Self {
        self.convert_if_latin1(latin1_to_utf8)
    }

    /// Undoes [`decoded`](Self::decoded).
    pub fn encoded(self) -> Self {
        self.convert_if_latin1(utf8_to_latin1)
    }

    fn convert_if_latin1(mut self, convert: fn(&[u8]) -> Bytes) -> Self {
        let name = self.encoding().unwrap_or_default().to_ascii_lowercase();
        if matches!(&name[..], b"iso-8859-1" | b"iso8859-1" | b"latin1" | b"latin-1") {
            self.author.who.name = convert(&self.author.who.name);
            self.committer.who.name = convert(&self.committer.who.name);
            self.message = convert(&self.message);
        }
        self
    }

    fn encoding(&self) -> Option<&[u8]> {
        self.fields.lines().find_map(|line| line.strip_prefix(ENCODING_FIELD))
    }
}

fn latin1_to_utf8(text: &[u8]) -> Bytes {
    text.iter().copied().map(char::from).collect::<String>().into()
}

/// A character that Latin-1 lacks becomes `?`.
fn utf8_to_latin1(text: &[u8]) -> Bytes {
    text.chars().map(|character| u8::try_from(character).unwrap_or(b'?')).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIGNED: &[u8] = b"tree 4b825dc642cb6eb9a060e54bf8d69288fbee4904
parent 1111111111111111111111111111111111111111
parent 2222222222222222222222222222222222222222
author Ren\xe9 <r@example.org> 100 +0100
committer C <c@example.org> 200 -0030
encoding ISO-8859-1
gpgsig first
 second

caf\xe9

more
";

    #[test]
    fn a_commit_is_read_and_written_back() {
        let commit = GitCommit::parse(SIGNED).unwrap();
        assert_eq!(commit.parents, [Id([0x11; 20]), Id([0x22; 20])]);
        assert_eq!(commit.fields, "encoding ISO-8859-1\ngpgsig first\n second\n");
        assert_eq!(commit.message, &b"caf\xe9\n\nmore\n"[..]);
        assert_eq!(commit.body(), SIGNED);
    }

    #[test]
    fn latin1_is_decoded_and_encoded_again() {
        let decoded = GitCommit::parse(SIGNED).unwrap().decoded();
        assert_eq!(decoded.author.who.name, "René");
        assert_eq!(decoded.message, "café\n\nmore\n");
        assert_eq!(decoded.encoded().body(), SIGNED);
    }

    #[test]
    fn a_sanitized_commit_keeps_its_encoding_and_loses_its_signature() {
        assert_eq!(GitCommit::parse(SIGNED).unwrap().sanitized().fields, "encoding ISO-8859-1\n");
    }

    #[test]
    fn a_bad_tree_or_parent_is_refused() {
        let error = |body: &[u8]| GitCommit::parse(body).unwrap_err().to_string();
        assert_eq!(error(b"tree 4b825dc\n\n"), "it names no tree");
        assert_eq!(error(&SIGNED.replace("parent 2", "parent x")), "a parent is malformed");
    }
}
