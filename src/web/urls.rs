//! URLs: `/TOKEN/VIEW/REVISION/PATH` for the viewer, and `/site/NUMBER/KEY/PATH` for a site.
//!
//! Every name in one is percent-encoded, so a URL is safe in an attribute and in a header.

use std::fmt::Display;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::access::Secret;
use crate::history::RevNo;
use crate::object::TreePath;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const RESERVED_IN_PATHS: &AsciiSet = &RESERVED.remove(b'/');

/// Follows the token in the URL of the list of branches and tags.
pub(super) const REFS_PAGE: &str = "refs";
/// These take the fields of forms.
pub(super) const SEARCH_PAGE: &str = "search";
pub(super) const JUMP_PAGE: &str = "go";
pub(super) const COMPARE_PAGE: &str = "compare";

/// A way to look at a path in a revision.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PathView {
    Timeline,
    Tree,
    Diff,
    Blame,
    Deleted,
    Raw,
    Tar,
    Site,
}

impl PathView {
    const ALL: [Self; 8] = [
        Self::Timeline,
        Self::Tree,
        Self::Diff,
        Self::Blame,
        Self::Deleted,
        Self::Raw,
        Self::Tar,
        Self::Site,
    ];

    pub fn parse(segment: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|view| view.segment() == segment)
    }

    /// Its name in a URL.
    pub fn segment(self) -> &'static str {
        match self {
            Self::Timeline => "timeline",
            Self::Tree => "tree",
            Self::Diff => "diff",
            Self::Blame => "blame",
            Self::Deleted => "deleted",
            Self::Raw => "raw",
            Self::Tar => "tar",
            Self::Site => "site",
        }
    }
}

/// Makes the server's URLs. They start with a slash, and name no host.
#[derive(Clone, Copy)]
pub(super) struct Urls<'a> {
    pub token: &'a Secret,
}

impl Urls<'_> {
    pub fn home(self) -> String {
        format!("/{}/", self.token.as_str())
    }

    /// One of the pages that are about no revision.
    pub fn page(self, name: &str) -> String {
        self.home() + name
    }

    /// `revision` is any name of one.
    pub fn to(self, view: PathView, revision: impl Display, path: &TreePath) -> String {
        let revision = encode(revision.to_string().as_bytes());
        format!("{}{}/{revision}/{}", self.home(), view.segment(), encode_path(path))
    }

    pub fn to_root(self, view: PathView, revision: impl Display) -> String {
        self.to(view, revision, &TreePath::root())
    }

    /// A path in a revision's site. Unlike the other URLs, this one does not hold the token.
    pub fn in_site(self, revision: RevNo, path: &TreePath) -> String {
        let key = self.token.for_site(revision);
        format!("/{}/{revision}/{}/{}", PathView::Site.segment(), key.as_str(), encode_path(path))
    }
}

/// As one segment of a URL, so a slash is encoded too.
pub(super) fn encode(bytes: &[u8]) -> String {
    percent_encode(bytes, RESERVED).to_string()
}

fn encode_path(path: &TreePath) -> String {
    percent_encode(path.as_bytes(), RESERVED_IN_PATHS).to_string()
}

pub(super) fn decode(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

/// As `decode`, with a replacement character for what is not UTF-8.
pub(super) fn decode_text(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_encoded_harmlessly_and_reads_back() {
        let bytes: Vec<u8> = (0..=u8::MAX).collect();
        let encoded = encode(&bytes);
        assert!(encoded.chars().all(|c| c.is_ascii_alphanumeric() || "%-._~".contains(c)));
        assert_eq!(decode(&encoded), bytes);
    }

    #[test]
    fn slashes_are_kept_in_a_path_and_encoded_in_a_revisions_name() {
        let token = Secret::random().unwrap();
        let path = TreePath::parse("a b/c?#.txt").unwrap();
        assert_eq!(
            Urls { token: &token }.to(PathView::Tree, "fix/one", &path),
            format!("/{}/tree/fix%2Fone/a%20b/c%3F%23.txt", token.as_str())
        );
    }
}
