//! What the read-only part of the mount is made of.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use bytes::Bytes;
use jiff::ZonedDateTime;

use super::listings::Listings;
use super::top::Top;
use crate::error::{ErrorKind, Result};
use crate::history::{History, RevNo, Revision, resolve_name};
use crate::object::{Content, Entry, Name, Time};
use crate::repo::Repo;
use crate::work::Work;

/// What generated nodes are generated from.
pub(super) struct Scope {
    pub repo: Arc<Repo>,
    pub work: Arc<Work>,
    pub top: Top,
    pub listings: Listings,
}

impl Scope {
    pub fn history(&self) -> &History {
        &self.repo.history
    }

    /// The newest revision of the mount's branch.
    pub fn head(&self) -> Result<Option<Revision>> {
        self.history().head(&self.work.branch())
    }

    /// The revision that a file name stands for, if any.
    pub fn resolve(&self, name: &[u8]) -> Result<Option<Revision>> {
        let Ok(name) = str::from_utf8(name) else { return Ok(None) };
        match resolve_name(self.history(), name, &self.work.branch(), &ZonedDateTime::now()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            resolved => resolved.map(Some),
        }
    }

    /// A symlink to a revision, in a folder that is `depth` levels below the one with `revs/`.
    pub fn link_from(&self, depth: usize, number: RevNo, time: Time) -> ViewNode {
        let revs = match &self.top.revs {
            Some(absolute) => absolute.as_os_str().as_bytes().to_vec(),
            None => format!("{}revs/", "../".repeat(depth)).into_bytes(),
        };
        ViewNode::symlink([revs, number.to_string().into_bytes()].concat(), time)
    }
}

#[derive(Clone)]
pub(super) enum ViewNode {
    /// A file, symlink or whole tree, shown as it is stored.
    Stored(Entry),
    /// The root of a revision.
    Revision(Revision),
    Folder(Arc<dyn Folder>),
    Document(Arc<dyn Document>),
    /// The root of `work/`.
    Work,
}

impl ViewNode {
    pub fn folder(folder: impl Folder + 'static) -> Self {
        Self::Folder(Arc::new(folder))
    }

    /// A symlink to a revision, by way of `path_to_revs`, which is empty or ends in a slash.
    pub fn link_to(path_to_revs: &str, revision: &Revision) -> Self {
        Self::symlink(format!("{path_to_revs}{}", revision.number), revision.time)
    }

    pub fn symlink(target: impl Into<Bytes>, mtime: Time) -> Self {
        Self::Stored(Entry::new(Content::Symlink(target.into()), 0o777, mtime))
    }

    pub fn as_stored(&self) -> Option<&Entry> {
        match self {
            Self::Stored(entry) => Some(entry),
            _ => None,
        }
    }

    /// Differs between two generated nodes that one path can lead to at different times.
    pub fn version(&self) -> u64 {
        match self {
            Self::Folder(folder) => folder.version(),
            // So that it differs from a folder's.
            Self::Document(document) => !document.version(),
            Self::Stored(_) | Self::Revision(_) | Self::Work => 0,
        }
    }

    pub fn lasting_name(&self) -> Option<Name> {
        if let Self::Folder(folder) = self { folder.lasting_name() } else { None }
    }

    /// Whether this read-only directory always holds the same names.
    pub fn never_changes(&self) -> bool {
        match self {
            Self::Folder(folder) => matches!(folder.freshness(), Freshness::Fixed(_)),
            _ => true,
        }
    }

    /// Whether the kernel may remember that a name in this directory leads to `child`.
    pub fn keeps_name_of(&self, child: &Self) -> bool {
        let Self::Folder(folder) = self else { return true };
        match (folder.freshness(), child) {
            (Freshness::Fixed(_), _) => true,
            // A symlink such as `latest` moves, and the kernel is not told of that.
            (Freshness::Notified, Self::Stored(_)) => false,
            (Freshness::Notified, Self::Folder(child)) => child.freshness() != Freshness::Fleeting,
            (Freshness::Notified, _) => true,
            (Freshness::Live | Freshness::Fleeting, _) => false,
        }
    }
}

/// For how long the kernel may trust what a folder said.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Freshness {
    /// It never changes, and has this mtime.
    Fixed(Time),
    /// The mount tells the kernel when its attributes or subdirectories change. For folders that
    /// nearly every path passes through.
    Notified,
    /// It is asked again each time.
    Live,
    /// As `Live`, and even in a `Notified` folder its own name is asked for each time.
    Fleeting,
}

/// Takes an entry's offset, name and node, and returns false when it wants no more.
pub(super) type Lister<'a> = dyn FnMut(u64, &Name, ViewNode) -> Result<bool> + 'a;

/// A generated directory. One at the top of the mount is listed in `root.rs`.
pub(super) trait Folder: Send + Sync {
    /// It may find names that `list` leaves out.
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<ViewNode>>;

    /// Lists the entries after the one whose offset is `offset`, or all of them if that is 0.
    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()>;

    fn freshness(&self) -> Freshness {
        Freshness::Live
    }

    /// Whether only the user who mounted may look inside.
    fn is_private(&self) -> bool {
        false
    }

    /// Differs between two folders that one path can lead to at different times.
    fn version(&self) -> u64 {
        0
    }

    /// A name that will go on leading to it, if the one that it was found by may not.
    fn lasting_name(&self) -> Option<Name> {
        None
    }
}

/// A generated file. It is made when it is first looked up or asked for its size.
pub(super) trait Document: Send + Sync {
    /// Writes the same bytes each time.
    fn write(&self, scope: &Scope, out: &mut dyn Write) -> Result<()>;

    fn mtime(&self) -> Time;

    /// Differs between two documents that one path can lead to at different times.
    fn version(&self) -> u64 {
        0
    }
}

/// Looks a name up in a folder whose entries are all at hand.
pub(super) fn find_among(entries: Vec<(Name, ViewNode)>, name: &Name) -> Option<ViewNode> {
    entries.into_iter().find(|(other, _)| other == name).map(|(_, node)| node)
}

/// Lists a folder whose entries are all at hand.
pub(super) fn list_all(
    entries: impl IntoIterator<Item = (Name, ViewNode)>,
    offset: u64,
    add: &mut Lister,
) -> Result<()> {
    for (next, (name, node)) in (1..).zip(entries).skip(offset as usize) {
        if !add(next, &name, node)? {
            break;
        }
    }
    Ok(())
}
