//! URLs: `/TOKEN/VIEW/REVISION/PATH` for the viewer, and `/site/NUMBER/KEY/PATH` for a site.

use std::fmt::Display;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::access::Secret;
use crate::history::RevNo;
use crate::object::TreePath;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const RESERVED_IN_PATHS: &AsciiSet = &RESERVED.remove(b'/');

/// A way to look at a path in a revision.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum View {
    Timeline,
    Tree,
    Diff,
    Raw,
    Tar,
    Site,
}

impl View {
    pub fn parse(word: &str) -> Option<Self> {
        let views = [Self::Timeline, Self::Tree, Self::Diff, Self::Raw, Self::Tar, Self::Site];
        views.into_iter().find(|view| view.word() == word)
    }

    pub fn word(self) -> &'static str {
        match self {
            Self::Timeline => "timeline",
            Self::Tree => "tree",
            Self::Diff => "diff",
            Self::Raw => "raw",
            Self::Tar => "tar",
            Self::Site => "site",
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Links<'a>(pub &'a Secret);

impl Links<'_> {
    pub const REFS: &'static str = "refs";

    pub fn home(self) -> String {
        format!("/{}/", self.0.as_str())
    }

    pub fn refs(self) -> String {
        self.home() + Self::REFS
    }

    /// `revision` is any name of one.
    pub fn to(self, view: View, revision: impl Display, path: &TreePath) -> String {
        let revision = encode(revision.to_string().as_bytes());
        format!("{}{}/{revision}/{}", self.home(), view.word(), encode_path(path))
    }

    pub fn to_root(self, view: View, revision: impl Display) -> String {
        self.to(view, revision, &TreePath::root())
    }

    /// A path in a revision's site. Unlike the other URLs, this one does not hold the token.
    pub fn in_site(self, revision: RevNo, path: &TreePath) -> String {
        let key = self.0.for_site(revision);
        format!("/{}/{revision}/{}/{}", View::Site.word(), key.as_str(), encode_path(path))
    }
}

pub(super) fn encode(bytes: &[u8]) -> String {
    percent_encode(bytes, RESERVED).to_string()
}

fn encode_path(path: &TreePath) -> String {
    percent_encode(path.as_bytes(), RESERVED_IN_PATHS).to_string()
}

pub(super) fn decode(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}
