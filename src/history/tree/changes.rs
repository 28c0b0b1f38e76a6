//! The differences between two trees as people count them: file by file.

use super::diff::{Change, diff_trees};
use crate::error::Result;
use crate::object::{Entry, Source, TreePath};
use crate::progress::Progress;

/// How much a path's entry changed, least first. What a directory holds is not part of it.
///
/// The values are stored in the path index.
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
        let are_dirs = old.as_dir().is_some() && new.as_dir().is_some();
        if old.content != new.content && !are_dirs {
            Self::Content
        } else if old.attrs.mode != new.attrs.mode
            || old.attrs.owner != new.attrs.owner
            || old.attrs.xattrs != new.attrs.xattrs
        {
            Self::Metadata
        } else {
            Self::Trivial
        }
    }
}

/// An entry and where it is.
#[derive(Clone, Debug)]
pub(crate) struct PathEntry {
    pub path: TreePath,
    pub entry: Entry,
}

/// What happened to one file. A directory counts only if it is empty or its metadata changed.
#[derive(Clone, Debug)]
pub(crate) enum FileChange {
    Added(PathEntry),
    Removed(PathEntry),
    /// The old side, and the new.
    Modified(PathEntry, PathEntry),
    /// The old side, the new, and the share of the content that stayed, in percent.
    Renamed(PathEntry, PathEntry, u8),
}

impl FileChange {
    pub fn before(&self) -> Option<&PathEntry> {
        match self {
            Self::Added(_) => None,
            Self::Removed(old) | Self::Modified(old, _) | Self::Renamed(old, ..) => Some(old),
        }
    }

    pub fn after(&self) -> Option<&PathEntry> {
        match self {
            Self::Removed(_) => None,
            Self::Added(new) | Self::Modified(_, new) | Self::Renamed(_, new, _) => Some(new),
        }
    }

    /// The file as it is now, or as it last was.
    pub fn subject(&self) -> &PathEntry {
        match self {
            Self::Added(side) | Self::Removed(side) => side,
            Self::Modified(_, new) | Self::Renamed(_, new, _) => new,
        }
    }
}

/// How many names of anything but a directory differ between two trees, if only in their mtimes.
#[derive(Default)]
pub(crate) struct FileCounts {
    pub new: u64,
    pub changed: u64,
    pub removed: u64,
}

impl FileCounts {
    pub fn between(source: &dyn Source, old: Option<Entry>, new: Entry) -> Result<Self> {
        let mut counts = Self::default();
        diff_trees(source, &TreePath::root(), old, Some(new), &mut |change| {
            counts.add(change);
            Ok(true)
        })?;
        Ok(counts)
    }

    /// Counts a change, and returns the word for it. A directory has none.
    pub fn add(&mut self, change: &Change) -> Option<&'static str> {
        let is_file = |side: &Option<Entry>| side.as_ref().is_some_and(|it| it.as_dir().is_none());
        let (count, word) = match (is_file(&change.old), is_file(&change.new)) {
            (false, true) => (&mut self.new, "new"),
            (true, true) => (&mut self.changed, "changed"),
            (true, false) => (&mut self.removed, "removed"),
            (false, false) => return None,
        };
        *count += 1;
        Some(word)
    }
}

/// The paths that a command is limited to, with all that lies below them. An empty list admits
/// every path.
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
/// A moved file is a removal and an addition until `find_renames` pairs them.
pub(crate) fn file_changes(
    source: &dyn Source,
    (old, new): (Option<Entry>, Entry),
    filter: &PathFilter,
    progress: &dyn Progress,
) -> Result<Vec<FileChange>> {
    let mut changes = Vec::new();
    diff_trees(source, &TreePath::root(), old, Some(new), &mut |change| {
        progress.advance(1)?;
        if filter.admits(&change.path)
            && Impact::between(change.old.as_ref(), change.new.as_ref()) != Impact::Trivial
        {
            push_file_changes(change, &mut changes);
            return Ok(true);
        }
        Ok(filter.reaches(&change.path))
    })?;
    Ok(changes)
}

/// Adds what happened at one path. A file that became a directory was removed, not modified.
fn push_file_changes(change: &Change, changes: &mut Vec<FileChange>) {
    let placed = |entry: &Entry| PathEntry { path: change.path.clone(), entry: entry.clone() };
    if let (Some(old), Some(new)) = (&change.old, &change.new)
        && old.as_dir().is_some() == new.as_dir().is_some()
    {
        changes.push(FileChange::Modified(placed(old), placed(new)));
        return;
    }
    // A directory that comes or goes with something in it is shown by what it holds.
    let is_shown =
        |entry: &Entry| entry.as_dir().is_none_or(|dir| dir.entries == 0 && !change.path.is_root());
    if let Some(old) = &change.old
        && is_shown(old)
    {
        changes.push(FileChange::Removed(placed(old)));
    }
    if let Some(new) = &change.new
        && is_shown(new)
    {
        changes.push(FileChange::Added(placed(new)));
    }
}
