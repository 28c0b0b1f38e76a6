//! What a directory keeps for each name: all that `stat` needs, and the way to the content.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::codec::{Decoder, Encode, Encoder, malformed};
use super::id::{DirId, FileId, Id};
use super::time::Time;
use crate::error::Result;

/// The most that the names and values of one file's xattrs add up to.
const MAX_XATTR_BYTES: usize = 256 << 10;
const MAX_XATTR_NAME_BYTES: usize = 255;
const MAX_SYMLINK_BYTES: usize = 4095;
/// The most that a directory may claim to have.
const MAX_ENTRIES: u64 = 1 << 48;
/// All the permission, setuid, setgid and sticky bits.
const MAX_MODE: u64 = 0o7777;

/// One file, directory or special file, without its name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Entry {
    pub attrs: Attrs,
    pub content: Content,
    /// Set if the file has several names. Entries with a link that are equal are one file.
    pub link: Option<Link>,
}

/// The metadata that every kind of entry has.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Attrs {
    /// Permission, setuid, setgid and sticky bits.
    pub mode: u16,
    /// `None` shows as the user who mounts or checks out.
    pub owner: Option<Owner>,
    pub mtime: Time,
    pub xattrs: Xattrs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(crate) struct Owner {
    pub uid: u32,
    pub gid: u32,
}

/// Extended attributes by name. ACLs are among them, in the kernel's own encoding.
///
/// The map is never empty, so that equal sets of attributes compare equal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Xattrs(Option<Arc<BTreeMap<Vec<u8>, Vec<u8>>>>);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Content {
    File(FileRef),
    Dir(DirRef),
    Symlink(Bytes),
    Fifo,
    Socket,
    CharDevice(Device),
    BlockDevice(Device),
    /// A Git submodule at the given Git commit. It shows as an empty directory.
    Submodule(Id),
}

/// The type of an entry as `stat` reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    File,
    Dir,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Device {
    pub major: u32,
    pub minor: u32,
}

/// A run of bytes: a whole file, or a part of one in a file page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FileRef {
    pub id: FileId,
    pub size: u64,
    /// How much of `size` is holes.
    pub holes: u64,
}

/// A run of entries: a whole directory, or a part of one in a directory page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct DirRef {
    pub id: DirId,
    pub entries: u64,
    /// How many of `entries` show as directories.
    pub subdirs: u64,
    /// Spans the link ids at any depth below, so that a file's other names are found quickly.
    pub links: Option<LinkRange>,
}

/// Tells apart groups of hard links.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct LinkId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Link {
    pub id: LinkId,
    /// The number of names, at least 2.
    pub count: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct LinkRange {
    pub first: LinkId,
    pub last: LinkId,
}

impl Entry {
    /// An entry with one name, no owner and no xattrs.
    pub fn new(content: Content, mode: u16, mtime: Time) -> Self {
        let attrs = Attrs { mode, owner: None, mtime, xattrs: Xattrs::default() };
        Self { attrs, content, link: None }
    }

    pub fn as_dir(&self) -> Option<DirRef> {
        if let Content::Dir(dir) = self.content { Some(dir) } else { None }
    }

    pub fn as_file(&self) -> Option<FileRef> {
        if let Content::File(file) = self.content { Some(file) } else { None }
    }

    /// The object that holds a file's or a directory's content.
    pub fn object(&self) -> Option<Id> {
        match self.content {
            Content::File(file) => Some(file.id.0),
            Content::Dir(dir) => Some(dir.id.0),
            _ => None,
        }
    }

    /// The link ids in this entry and below it.
    pub fn links(&self) -> Option<LinkRange> {
        match self.content {
            Content::Dir(dir) => dir.links,
            _ => self.link.map(|link| LinkRange { first: link.id, last: link.id }),
        }
    }

    /// The link count that `stat` shows. A directory has its name, `.` and each child's `..`.
    pub fn nlink(&self) -> u32 {
        match self.content {
            Content::Dir(dir) => u32::try_from(dir.subdirs.saturating_add(2)).unwrap_or(u32::MAX),
            Content::Submodule(_) => 2,
            _ => self.link.map_or(1, |link| link.count),
        }
    }
}

impl Content {
    pub fn kind(&self) -> Kind {
        match self {
            Self::File(_) => Kind::File,
            Self::Dir(_) | Self::Submodule(_) => Kind::Dir,
            Self::Symlink(_) => Kind::Symlink,
            Self::Fifo => Kind::Fifo,
            Self::Socket => Kind::Socket,
            Self::CharDevice(_) => Kind::CharDevice,
            Self::BlockDevice(_) => Kind::BlockDevice,
        }
    }

    /// A symlink, if `target` is one that Linux allows: 1 to 4,095 bytes with no NUL.
    pub fn symlink(target: &[u8]) -> Option<Self> {
        let valid = (1..=MAX_SYMLINK_BYTES).contains(&target.len()) && !target.contains(&0);
        valid.then(|| Self::Symlink(Bytes::copy_from_slice(target)))
    }

    /// The length of a file or of a symlink's target, and 0 for anything else.
    pub fn size(&self) -> u64 {
        match self {
            Self::File(file) => file.size,
            Self::Symlink(target) => target.len() as u64,
            _ => 0,
        }
    }
}

impl LinkRange {
    pub fn contains(self, id: LinkId) -> bool {
        (self.first..=self.last).contains(&id)
    }

    pub(super) fn union(a: Option<Self>, b: Option<Self>) -> Option<Self> {
        match (a, b) {
            (Some(a), Some(b)) => {
                Some(Self { first: a.first.min(b.first), last: a.last.max(b.last) })
            }
            _ => a.or(b),
        }
    }
}

impl Xattrs {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        self.0.as_ref()?.get(name).map(Vec::as_slice)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.0.iter().flat_map(|map| map.iter()).map(|(name, value)| (&name[..], &value[..]))
    }

    /// Returns false, and changes nothing, if the name is invalid or the total would be too large.
    #[must_use]
    pub fn set(&mut self, name: &[u8], value: &[u8]) -> bool {
        let others = self.iter().filter(|(other, _)| *other != name);
        let other_bytes: usize = others.map(|(name, value)| name.len() + value.len()).sum();
        if !Self::is_name(name) || other_bytes + name.len() + value.len() > MAX_XATTR_BYTES {
            return false;
        }
        Arc::make_mut(self.0.get_or_insert_default()).insert(name.to_vec(), value.to_vec());
        true
    }

    /// Returns whether the attribute was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(map) = &mut self.0 else { return false };
        if !map.contains_key(name) {
            return false;
        }
        Arc::make_mut(map).remove(name);
        if map.is_empty() {
            self.0 = None;
        }
        true
    }

    fn is_name(name: &[u8]) -> bool {
        (1..=MAX_XATTR_NAME_BYTES).contains(&name.len()) && !name.contains(&0)
    }
}

impl Encode for Xattrs {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.iter().count() as u64);
        for (name, value) in self.iter() {
            out.bytes(name).bytes(value);
        }
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let list: Vec<(Bytes, Bytes)> = input.list(MAX_XATTR_BYTES)?;
        let total: usize = list.iter().map(|(name, value)| name.len() + value.len()).sum();
        if total > MAX_XATTR_BYTES
            || !list.is_sorted_by(|(a, _), (b, _)| a < b)
            || !list.iter().all(|(name, _)| Self::is_name(name))
        {
            return Err(malformed("xattrs that are unsorted, misnamed or too large"));
        }
        if list.is_empty() {
            return Ok(Self(None));
        }
        let pairs = list.iter().map(|(name, value)| (name.to_vec(), value.to_vec()));
        Ok(Self(Some(Arc::new(pairs.collect()))))
    }
}

impl Encode for Owner {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.uid).put(&self.gid);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { uid: input.get()?, gid: input.get()? })
    }
}

impl Encode for Attrs {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.mode.into()).put(&self.owner).put(&self.mtime).put(&self.xattrs);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self {
            mode: input.bounded(MAX_MODE)?,
            owner: input.get()?,
            mtime: input.get()?,
            xattrs: input.get()?,
        })
    }
}

impl Encode for FileRef {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.size).uint(self.holes).put(&self.id.0);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let size = input.bounded(i64::MAX as u64)?;
        Ok(Self { size, holes: input.bounded(size)?, id: FileId(input.get()?) })
    }
}

impl Encode for LinkRange {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.first.0).uint(self.last.0 - self.first.0);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let first = input.uint()?;
        let span = input.uint()?;
        let last = first.checked_add(span).ok_or_else(|| malformed("a link range overflows"))?;
        Ok(Self { first: LinkId(first), last: LinkId(last) })
    }
}

impl Encode for DirRef {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.entries).uint(self.subdirs).put(&self.links).put(&self.id.0);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let entries = input.bounded(MAX_ENTRIES)?;
        let subdirs = input.bounded(entries)?;
        Ok(Self { entries, subdirs, links: input.get()?, id: DirId(input.get()?) })
    }
}

impl Encode for Content {
    fn encode(&self, out: &mut Encoder) {
        match self {
            Self::File(file) => out.byte(b'f').put(file),
            Self::Dir(dir) => out.byte(b'd').put(dir),
            Self::Symlink(target) => out.byte(b'l').bytes(target),
            Self::Fifo => out.byte(b'p'),
            Self::Socket => out.byte(b's'),
            Self::CharDevice(device) => out.byte(b'c').put(&device.major).put(&device.minor),
            Self::BlockDevice(device) => out.byte(b'b').put(&device.major).put(&device.minor),
            Self::Submodule(commit) => out.byte(b'm').put(commit),
        };
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(match input.byte()? {
            b'f' => Self::File(input.get()?),
            b'd' => Self::Dir(input.get()?),
            b'l' => Self::symlink(&input.bytes()?).ok_or_else(|| malformed("a symlink target"))?,
            b'p' => Self::Fifo,
            b's' => Self::Socket,
            b'c' => Self::CharDevice(Device { major: input.get()?, minor: input.get()? }),
            b'b' => Self::BlockDevice(Device { major: input.get()?, minor: input.get()? }),
            b'm' => Self::Submodule(input.get()?),
            _ => return Err(malformed("an unknown kind of entry")),
        })
    }
}

impl Encode for Link {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.id.0).put(&self.count);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { id: LinkId(input.uint()?), count: input.get()? })
    }
}

impl Encode for Entry {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.attrs).put(&self.link).put(&self.content);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let attrs = input.get()?;
        let link: Option<Link> = input.get()?;
        let content: Content = input.get()?;
        if link.is_some_and(|link| link.count < 2 || content.kind() == Kind::Dir) {
            return Err(malformed("a hard link to a directory, or with fewer than two names"));
        }
        Ok(Self { attrs, content, link })
    }
}
