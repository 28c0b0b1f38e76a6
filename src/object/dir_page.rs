//! One page of a directory: entries sorted by name, or the pages that hold them.

use super::codec::{Decoder, Encode, Encoder, malformed};
use super::entry::{DirRef, Entry, Kind, LinkRange};
use super::id::{DirId, Id};
use super::name::Name;
use super::object_kind::ObjectKind;
use super::page::{MAX_ITEMS, MAX_LEVEL, PageItem};
use crate::error::Result;

// Estimates of the bytes of memory that are not counted one by one, for the cache's bound.
pub(super) const PAGE_OVERHEAD: usize = 128;
const ITEM_OVERHEAD: usize = 64;
const XATTR_OVERHEAD: usize = 96;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct DirPage {
    /// 0 for a page of entries, and one more than its children's otherwise.
    pub(super) level: u8,
    pub(super) items: Vec<DirItem>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct DirItem {
    /// The entry's name, or the last name in the page.
    pub name: Name,
    pub target: ItemTarget,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum ItemTarget {
    Entry(Entry),
    Page(DirRef),
}

impl DirPage {
    /// Roughly the bytes of memory that the decoded page holds.
    pub fn weight(&self) -> usize {
        PAGE_OVERHEAD + self.items.iter().map(DirItem::weight).sum::<usize>()
    }
}

impl DirItem {
    /// How many of the directory's entries the item stands for.
    pub fn entries(&self) -> u64 {
        match &self.target {
            ItemTarget::Entry(_) => 1,
            ItemTarget::Page(page) => page.entries,
        }
    }

    fn subdirs(&self) -> u64 {
        match &self.target {
            ItemTarget::Entry(entry) => u64::from(entry.content.kind() == Kind::Dir),
            ItemTarget::Page(page) => page.subdirs,
        }
    }

    fn links(&self) -> Option<LinkRange> {
        match &self.target {
            ItemTarget::Entry(entry) => entry.links(),
            ItemTarget::Page(page) => page.links,
        }
    }

    fn weight(&self) -> usize {
        let fixed = size_of::<Self>() + ITEM_OVERHEAD;
        let ItemTarget::Entry(entry) = &self.target else { return fixed };
        let xattrs = entry.attrs.xattrs.iter();
        let xattr_bytes: usize =
            xattrs.map(|(name, value)| XATTR_OVERHEAD + name.len() + value.len()).sum();
        let symlink_bytes = if entry.as_file().is_some() { 0 } else { entry.content.size() };
        // These are held twice: in the page's payload, and decoded.
        fixed + 2 * (xattr_bytes + symlink_bytes as usize)
    }
}

impl Encode for DirPage {
    fn encode(&self, out: &mut Encoder) {
        out.byte(self.level).put(&self.items);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let page = Self { level: input.bounded(MAX_LEVEL.into())?, items: input.list(MAX_ITEMS)? };
        let is_leaf = page.level == 0;
        if !page.items.iter().all(|item| matches!(item.target, ItemTarget::Entry(_)) == is_leaf)
            || !page.items.is_sorted_by(|a, b| a.name < b.name)
            || (page.items.is_empty() && !is_leaf)
        {
            return Err(malformed("a directory page that is unsorted, or wrong for its level"));
        }
        Ok(page)
    }
}

impl Encode for DirItem {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.name);
        match &self.target {
            ItemTarget::Entry(entry) => out.byte(0).put(entry),
            ItemTarget::Page(page) => out.byte(1).put(page),
        };
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let name = input.get()?;
        let target = match input.byte()? {
            0 => ItemTarget::Entry(input.get()?),
            1 => ItemTarget::Page(input.get()?),
            _ => return Err(malformed("an unknown item in a directory page")),
        };
        Ok(Self { name, target })
    }
}

impl PageItem for DirItem {
    const KIND: ObjectKind = ObjectKind::DirPage;

    fn boundary_key(&self) -> Option<&[u8]> {
        Some(self.name.as_bytes())
    }

    fn summarize(id: Id, items: &[Self]) -> Self {
        let mut page = DirRef { id: DirId(id), entries: 0, subdirs: 0, links: None };
        for item in items {
            page.entries += item.entries();
            page.subdirs += item.subdirs();
            page.links = LinkRange::union(page.links, item.links());
        }
        // Only the root of an empty directory has no last name, and a root's name is dropped.
        let name = items.last().map_or_else(Name::placeholder, |last| last.name.clone());
        Self { name, target: ItemTarget::Page(page) }
    }
}
