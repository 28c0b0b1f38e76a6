//! The differences between two trees as people count them: file by file.

use super::diff_trees;
use crate::error::Result;
use crate::object::{Entry, Source, TreePath};
use crate::progress::Progress;

/// How much a path's entry changed. What a directory holds is not part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Impact {
    /// At most the mtime or the number of hard links, which diffs and logs leave out.
    Trivial = 0,
    /// The mode, owner or xattrs.
    Metadata = 1,
    /// The bytes, the target or the kind.
    Content = 2,
    /// It appeared or vanished.
    Presence = 3,
}

impl Impact {
    pub fn between(old: Option<&Entry>, new: Option<&Entry>) -> Self {
        let (old, new) = match (old, new) {
            (Some(old), Some(new)) => (old, new),
            (None, None) => return Self::Trivial,
            _ => return Self::Presence,
        };
        let (a, b) = (&old.attrs, &new.attrs);
        if old.content != new.content && old.as_dir().and(new.as_dir()).is_none() {
            Self::Content
        } else if (a.mode, a.owner, &a.xattrs) != (b.mode, b.owner, &b.xattrs) {
            Self::Metadata
        } else {
            Self::Trivial
        }
    }
}

/// An entry and where it is.
#[derive(Clone, Debug)]
pub(crate) struct Placed {
    pub path: TreePath,
    pub entry: Entry,
}

/// What happened to one file. A directory counts only if it is empty or its metadata changed.
#[derive(Clone, Debug)]
pub(crate) enum FileChange {
    Added(Placed),
    Removed(Placed),
    Modified(Placed, Placed),
    /// With the share of the content that stayed, in percent.
    Renamed(Placed, Placed, u8),
}

impl FileChange {
    pub fn before(&self) -> Option<&Placed> {
        match self {
            Self::Added(_) => None,
            Self::Removed(old) | Self::Modified(old, _) | Self::Renamed(old, ..) => Some(old),
        }
    }

    pub fn after(&self) -> Option<&Placed> {
        (!matches!(self, Self::Removed(_))).then(|| self.subject())
    }

    /// The file as it is now, or as it last was.
    pub fn subject(&self) -> &Placed {
        match self {
            Self::Added(side) | Self::Removed(side) => side,
            Self::Modified(_, new) | Self::Renamed(_, new, _) => new,
        }
    }
}

/// The paths that a command is limited to, with all that lies below them. None means every path.
#[derive(Default)]
pub(crate) struct PathFilter(pub Vec<TreePath>);

impl PathFilter {
    pub fn admits(&self, path: &TreePath) -> bool {
        self.0.is_empty() || self.0.iter().any(|wanted| path.starts_with(wanted))
    }

    /// Whether `path`, or anything below it, is admitted.
    pub fn reaches(&self, path: &TreePath) -> bool {
        self.admits(path) || self.0.iter().any(|wanted| wanted.starts_with(path))
    }
}

/// The changes from the root `old`, or from nothing, to the root `new`, in the order of a walk.
/// A moved file is a removal and an addition until [`find_renames`](super::find_renames).
pub(crate) fn file_changes(
    source: &dyn Source,
    (old, new): (Option<Entry>, Entry),
    filter: &PathFilter,
    progress: &dyn Progress,
) -> Result<Vec<FileChange>> {
    let mut changes = Vec::new();
    diff_trees(source, &TreePath::root(), old, Some(new), &mut |change| {
        progress.advance(1)?;
        let (path, old, new) = (&change.path, change.old.as_ref(), change.new.as_ref());
        if !filter.admits(path) || Impact::between(old, new) == Impact::Trivial {
            return Ok(filter.reaches(path));
        }
        let place = |entry: &Entry| Placed { path: path.clone(), entry: entry.clone() };
        let stands_alone =
            |entry: &&Entry| entry.as_dir().is_none_or(|dir| dir.entries == 0 && !path.is_root());
        match (old, new) {
            (Some(old), Some(new)) if old.as_dir().is_some() == new.as_dir().is_some() => {
                changes.push(FileChange::Modified(place(old), place(new)));
            }
            _ => {
                changes.extend(old.filter(stands_alone).map(place).map(FileChange::Removed));
                changes.extend(new.filter(stands_alone).map(place).map(FileChange::Added));
            }
        }
        Ok(true)
    })?;
    Ok(changes)
}
