//! One page of a directory: entries sorted by name, or the pages that hold them.

use super::pager::{self, MAX_ITEMS, MAX_LEVEL};
use super::{
    Decoder, DirId, DirRef, Encode, Encoder, Entry, Id, Kind, LinkRange, Name, ObjectKind,
    malformed,
};
use crate::error::Result;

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
    pub target: Target,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Target {
    Entry(Entry),
    Page(DirRef),
}

impl DirPage {
    /// Roughly the bytes of memory that the decoded page holds.
    pub fn weight(&self) -> usize {
        let heap = |item: &DirItem| match &item.target {
            Target::Entry(entry) => {
                let xattrs = entry.attrs.xattrs.iter().map(|(n, v)| 96 + n.len() + v.len());
                let target = if entry.as_file().is_some() { 0 } else { entry.content.size() };
                2 * (xattrs.sum::<usize>() + target as usize)
            }
            Target::Page(_) => 0,
        };
        let item_weight = |item| size_of::<DirItem>() + 64 + heap(item);
        128 + self.items.iter().map(item_weight).sum::<usize>()
    }
}

impl Encode for DirPage {
    fn encode(&self, out: &mut Encoder) {
        out.byte(self.level).put(&self.items);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let page = Self { level: input.bounded(MAX_LEVEL.into())?, items: input.list(MAX_ITEMS)? };
        let is_leaf = page.level == 0;
        if !page.items.iter().all(|item| matches!(item.target, Target::Entry(_)) == is_leaf)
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
            Target::Entry(entry) => out.byte(0).put(entry),
            Target::Page(page) => out.byte(1).put(page),
        };
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let name = input.get()?;
        let target = match input.byte()? {
            0 => Target::Entry(input.get()?),
            1 => Target::Page(input.get()?),
            _ => return Err(malformed("an unknown item in a directory page")),
        };
        Ok(Self { name, target })
    }
}

impl pager::Item for DirItem {
    const KIND: ObjectKind = ObjectKind::DirPage;

    fn boundary_key(&self) -> Option<&[u8]> {
        Some(self.name.as_bytes())
    }

    fn summarize(id: Id, items: &[Self]) -> Self {
        let mut page = DirRef { id: DirId(id), entries: 0, subdirs: 0, links: None };
        for item in items {
            let (entries, subdirs, links) = match &item.target {
                Target::Entry(e) => (1, u64::from(e.content.kind() == Kind::Dir), e.links()),
                Target::Page(page) => (page.entries, page.subdirs, page.links),
            };
            page.entries += entries;
            page.subdirs += subdirs;
            page.links = LinkRange::union(page.links, links);
        }
        // Only the root of an empty directory has no last name, and a root's name is dropped.
        let name = items.last().map_or_else(Name::placeholder, |last| last.name.clone());
        Self { name, target: Target::Page(page) }
    }
}
