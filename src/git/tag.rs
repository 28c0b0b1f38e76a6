//! Git's annotated tags.

use bytes::Bytes;

use super::object::{parse_id, split_message, take_field};
use super::{GitKind, Ident};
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
    /// The most tags of tags that may lie between a reference and its commit.
    pub const MAX_NESTING: usize = 64;

    pub fn parse(mut body: &[u8]) -> Result<Self> {
        let target = take_field(&mut body, "object").and_then(parse_id);
        let target = target.ok_or_else(|| Error::failed("a tag names no object"))?;
        take_field(&mut body, "type");
        let name = Bytes::copy_from_slice(take_field(&mut body, "tag").unwrap_or_default());
        let tagger = take_field(&mut body, "tagger").map(Ident::parse);
        Ok(Self { target, name, tagger, message: Bytes::copy_from_slice(split_message(body).1) })
    }

    /// The tag's bytes in Git, where its target is of this kind.
    pub fn body(&self, kind: GitKind) -> Vec<u8> {
        let start = format!("object {}\ntype {kind}\ntag ", self.target);
        let tagger = self.tagger.as_ref().map(|tagger| tagger.line("tagger")).unwrap_or_default();
        [start.as_bytes(), &self.name, b"\n", &tagger, b"\n", &self.message].concat()
    }
}
