//! The state of one file or directory in `work/`.

use std::collections::BTreeMap;

use super::extents::FileBody;
use crate::error::Result;
use crate::object::{
    Attrs, Content, Decoder, Device, DirRef, Encode, Encoder, Entry, Id, Kind, Link, Name, Owner,
    Time,
};

/// The size that every directory reports, in bytes.
const DIR_SIZE: u64 = 4096;

/// Names a node for good, through writes, renames, snapshots and remounts. Most are counted out, and
/// those of files that were there before the first mount are derived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeId(pub u64);

impl NodeId {
    pub const ROOT: Self = Self(1);
    /// It is set in a derived id. No counter gets this far.
    const DERIVED: u64 = 1 << 60;

    pub(super) fn derived(hash: u64) -> Self {
        Self(Self::DERIVED | (hash % Self::DERIVED))
    }

    pub(super) fn is_derived(self) -> bool {
        self.0 >= Self::DERIVED
    }
}

impl Encode for NodeId {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.0);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        input.bounded(2 * Self::DERIVED).map(Self)
    }
}

/// What `stat` reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stat {
    pub kind: Kind,
    /// The twelve permission bits, without the kind.
    pub mode: u16,
    /// `None` shows as the user who mounted.
    pub owner: Option<Owner>,
    /// In bytes.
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
            size: if kind == Kind::Dir { DIR_SIZE } else { entry.content.size() },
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
pub(in crate::work) struct Node {
    pub meta: Meta,
    pub body: NodeBody,
}

/// All of a node but its content. A commit does not have the atime or the ctime.
#[derive(Clone, Debug)]
pub(in crate::work) struct Meta {
    pub attrs: Attrs,
    pub atime: Time,
    pub ctime: Time,
    /// The count is as stored. A pending node's real count is the number of its dentries.
    pub link: Option<Link>,
}

#[derive(Clone, Debug)]
pub(in crate::work) enum NodeBody {
    File(FileBody),
    Dir(DirBody),
    /// A symlink or a special file, whose content never changes.
    Other(Content),
}

/// A stored directory plus changed names.
#[derive(Clone, Debug)]
pub(in crate::work) struct DirBody {
    pub base: DirRef,
    /// Names that lead to pending nodes, and with `None`, names of `base` that are gone.
    pub edits: BTreeMap<Name, Option<NodeId>>,
    /// The number of entries, with the edits applied.
    pub entries: u64,
    /// How many of them are directories.
    pub subdirs: u64,
    /// The Git submodule that the directory stands for while it is empty.
    pub submodule: Option<Id>,
}

impl Node {
    /// A node that shows a stored entry, with no edits.
    pub fn new(entry: &Entry) -> Self {
        let body = match &entry.content {
            Content::File(file) => NodeBody::File(FileBody::new(*file)),
            Content::Dir(base) => NodeBody::Dir(DirBody::new(*base, None)),
            Content::Submodule(commit) => {
                NodeBody::Dir(DirBody::new(DirRef::empty(), Some(*commit)))
            }
            // A copy, so that the node does not keep its directory's page in memory.
            Content::Symlink(target) => NodeBody::Other(Content::Symlink(target.to_vec().into())),
            other => NodeBody::Other(other.clone()),
        };
        let mtime = entry.attrs.mtime;
        let meta =
            Meta { attrs: entry.attrs.clone(), atime: mtime, ctime: mtime, link: entry.link };
        Self { meta, body }
    }

    /// The node's metadata with the content that it had before its edits.
    pub fn base_entry(&self) -> Entry {
        let content = match &self.body {
            NodeBody::File(file) => Content::File(file.base),
            NodeBody::Dir(dir) => dir.content(dir.base),
            NodeBody::Other(content) => content.clone(),
        };
        Entry { attrs: self.meta.attrs.clone(), content, link: self.meta.link }
    }

    pub fn as_dir(&self) -> Option<&DirBody> {
        if let NodeBody::Dir(dir) = &self.body { Some(dir) } else { None }
    }

    pub fn as_file(&self) -> Option<&FileBody> {
        if let NodeBody::File(file) = &self.body { Some(file) } else { None }
    }

    /// `name_count` is how many names lead to the node.
    pub fn stat(&self, name_count: u32) -> Stat {
        let mut stat = Stat::from(&self.base_entry());
        stat.atime = self.meta.atime;
        stat.ctime = self.meta.ctime;
        stat.nlink = name_count;
        match &self.body {
            NodeBody::File(file) => {
                stat.size = file.size;
                stat.allocated = file.allocated();
            }
            // Its name, its own `.`, and the `..` of each subdirectory. A removed one has none.
            NodeBody::Dir(dir) if name_count > 0 => {
                stat.nlink = u32::try_from(dir.subdirs.saturating_add(2)).unwrap_or(u32::MAX);
            }
            NodeBody::Dir(_) | NodeBody::Other(_) => {}
        }
        stat
    }
}

impl DirBody {
    fn new(base: DirRef, submodule: Option<Id>) -> Self {
        let DirRef { entries, subdirs, .. } = base;
        Self { base, edits: BTreeMap::new(), entries, subdirs, submodule }
    }

    /// What the directory's entry holds if `stored` is its list of entries.
    pub fn content(&self, stored: DirRef) -> Content {
        match self.submodule {
            Some(commit) if stored.entries == 0 => Content::Submodule(commit),
            _ => Content::Dir(stored),
        }
    }
}
