//! Git's tag objects, which are what makes a tag annotated.

use bytes::Bytes;

use super::fields::{split_message, take_field};
use super::ident::Ident;
use super::object::{GitKind, parse_id};
use crate::error::{Error, Result};
use crate::object::Id;

pub(in crate::git) struct GitTag {
    pub target: Id,
    pub name: Bytes,
    pub tagger: Option<Ident>,
    /// With the signature, if there is one.
    pub message: Bytes,
}

impl GitTag {
    /// The most tags of tags that may lie between a ref and its commit.
    pub const MAX_NESTING: usize = 64;

    /// Only the target must be well formed. Its kind, and any unknown fields, are skipped.
    pub fn parse(mut body: &[u8]) -> Result<Self> {
        let target = take_field(&mut body, "object").and_then(parse_id);
        let target = target.ok_or_else(|| Error::failed("a tag names no object"))?;
        take_field(&mut body, "type");
        let name = Bytes::copy_from_slice(take_field(&mut body, "tag").unwrap_or_default());
        let tagger = take_field(&mut body, "tagger").map(Ident::parse);
        let (_other_fields, message) = split_message(body);
        Ok(Self { target, name, tagger, message: Bytes::copy_from_slice(message) })
    }

    /// The tag's bytes in Git.
    pub fn body(&self, target_kind: GitKind) -> Vec<u8> {
        let start = format!("object {}\ntype {target_kind}\ntag ", self.target);
        [start.as_bytes(), &self.name, b"\n", &self.tagger_line(), b"\n", &self.message].concat()
    }

    /// Empty if the tag has no tagger, as the oldest ones do not.
    pub fn tagger_line(&self) -> Vec<u8> {
        self.tagger.as_ref().map(|tagger| tagger.line("tagger")).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_is_read_and_written_back_with_or_without_a_tagger() {
        for tagger in ["tagger T <t@example.org> 500 +0000\n", ""] {
            let target = Id([0x11; 20]);
            let body = format!("object {target}\ntype commit\ntag v1\n{tagger}\none\n\ntwo\n");
            let tag = GitTag::parse(body.as_bytes()).unwrap();
            assert_eq!(tag.target, target);
            assert_eq!(tag.message, "one\n\ntwo\n");
            assert_eq!(tag.body(GitKind::Commit), body.as_bytes());
        }
    }
}
