//! What is wrong with one file of a remote.

use std::fmt;

use super::decsync::collection::DecSyncCollection;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Flaw {
    pub path: String,
    pub kind: FlawKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum FlawKind {
    Missing,
    CutShort,
    Damaged,
    /// Another file shows that there has been a later one.
    Outdated,
}

impl Flaw {
    /// Of a file that is not what it should be, or not there.
    pub(super) fn of_file(collection: &DecSyncCollection, path: String) -> Self {
        let is_there = collection.size(&path).is_some();
        Self { path, kind: if is_there { FlawKind::Damaged } else { FlawKind::Missing } }
    }
}

impl fmt::Display for FlawKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Missing => "missing",
            Self::CutShort => "cut short",
            Self::Damaged => "damaged",
            Self::Outdated => "out of date",
        })
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is {}", self.path, self.kind)
    }
}
