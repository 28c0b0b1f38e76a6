//! The state of one file or directory in `work/`.

use std::collections::BTreeMap;

use super::extents::FileBody;
use crate::object::{Attrs, Content, Device, DirRef, Entry, Id, Kind, Link, Name, Owner, Time};

/// Names a node for as long as its branch is open, through writes, renames and snapshots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeId(pub u64);

impl NodeId {
    pub const ROOT: Self = Self(1);
}

/// What `stat` reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stat {
    pub kind: Kind,
    pub mode: u16,
    /// `None` shows as the user who mounted.
    pub owner: Option<Owner>,
    pub size: u64,
    /// The bytes that are not holes.
    pub allocated: u64,
    pub nlink: u32,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub device: Option<Device>,
}

/// Revisions keep one time, which stands for all three.
impl From<&Entry> for Stat {
    fn from(entry: &Entry) -> Self {
        let Attrs { mode, owner, mtime, .. } = entry.attrs;
        let kind = entry.content.kind();
        Self {
            kind,
            mode,
            owner,
            size: if kind == Kind::Dir { 4096 } else { entry.content.size() },
            allocated: entry.as_file().map_or(0, |file| file.size - file.holes),
            nlink: entry.nlink(),
            atime: mtime,
            mtime,
            ctime: mtime,
            device: match entry.content {
                Content::CharDevice(device) | Content::BlockDevice(device) => Some(device),
                _ => None,
            },
        }
    }
}

/// A snapshot shares nodes with the live tree, which copies one before it changes it.
#[derive(Clone, Debug)]
pub(super) struct Node {
    pub meta: Meta,
    pub body: Body,
}

#[derive(Clone, Debug)]
pub(super) struct Meta {
    pub attrs: Attrs,
    pub atime: Time,
    pub ctime: Time,
    /// The count is as stored. A pending node's real count is the number of its places.
    pub link: Option<Link>,
}

#[derive(Clone, Debug)]
pub(super) enum Body {
    File(FileBody),
    Dir(DirBody),
    Other(Content),
}

#[derive(Clone, Debug)]
pub(super) struct DirBody {
    pub base: DirRef,
    /// Names that lead to pending nodes, and names of `base` that are gone.
    pub edits: BTreeMap<Name, Option<NodeId>>,
    /// The totals with the edits applied.
    pub entries: u64,
    pub subdirs: u64,
    /// The Git submodule that the directory stands for while it is empty.
    pub submodule: Option<Id>,
}

impl Node {
    pub fn new(entry: &Entry) -> Self {
        let dir = |base: DirRef, submodule| {
            let (entries, subdirs) = (base.entries, base.subdirs);
            Body::Dir(DirBody { base, edits: BTreeMap::new(), entries, subdirs, submodule })
        };
        let body = match &entry.content {
            Content::File(file) => Body::File(FileBody::new(*file)),
            Content::Dir(base) => dir(*base, None),
            Content::Submodule(commit) => dir(DirRef::empty(), Some(*commit)),
            // A copy, so that the node does not keep its directory's page in memory.
            Content::Symlink(target) => Body::Other(Content::Symlink(target.to_vec().into())),
            other => Body::Other(other.clone()),
        };
        let (attrs, time) = (entry.attrs.clone(), entry.attrs.mtime);
        Self { meta: Meta { attrs, atime: time, ctime: time, link: entry.link }, body }
    }

    /// The node's metadata with the content that it had before its edits.
    pub fn base_entry(&self) -> Entry {
        let content = match &self.body {
            Body::File(file) => Content::File(file.base),
            Body::Dir(dir) => dir.content(dir.base),
            Body::Other(content) => content.clone(),
        };
        Entry { attrs: self.meta.attrs.clone(), content, link: self.meta.link }
    }

    pub fn as_dir(&self) -> Option<&DirBody> {
        if let Body::Dir(dir) = &self.body { Some(dir) } else { None }
    }

    pub fn as_file(&self) -> Option<&FileBody> {
        if let Body::File(file) = &self.body { Some(file) } else { None }
    }

    /// `names` is how many names the node has.
    pub fn stat(&self, names: u32) -> Stat {
        let Meta { atime, ctime, .. } = self.meta;
        let stat = Stat { atime, ctime, nlink: names, ..Stat::from(&self.base_entry()) };
        match &self.body {
            Body::File(file) => Stat { size: file.size, allocated: file.allocated(), ..stat },
            Body::Dir(dir) if names > 0 => Stat {
                nlink: u32::try_from(dir.subdirs.saturating_add(2)).unwrap_or(u32::MAX),
                ..stat
            },
            _ => stat,
        }
    }
}

impl DirBody {
    /// What the directory's entry holds if `stored` is its list of entries.
    pub fn content(&self, stored: DirRef) -> Content {
        self.submodule
            .filter(|_| stored.entries == 0)
            .map_or(Content::Dir(stored), Content::Submodule)
    }
}
