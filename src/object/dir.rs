//! Reading, comparing and editing directories, at a cost that follows what is touched.

use std::cmp::Ordering;
use std::iter::Peekable;
use std::sync::Arc;

use super::codec::malformed;
use super::dir_page::{DirItem, DirPage, ItemTarget};
use super::entry::{DirRef, Entry, LinkId, LinkRange};
use super::id::DirId;
use super::name::{Name, TreePath};
use super::object_kind::ObjectKind;
use super::pager::Pager;
use super::source::{Sink, Source};
use crate::error::Result;

/// One name that differs between two directories, with its entry before and after.
pub(crate) type EntryChange = (Name, Option<Entry>, Option<Entry>);

// Here and not in `entry.rs`, which the reading of directories rests on.
impl Entry {
    /// The entry at `path` below this one. Symlinks are not followed.
    pub fn find(&self, source: &dyn Source, path: &TreePath) -> Result<Option<Self>> {
        let mut entry = self.clone();
        for name in path.names() {
            let Some(dir) = entry.as_dir() else { return Ok(None) };
            let Some(child) = dir.get(source, name.as_bytes())? else { return Ok(None) };
            entry = child;
        }
        Ok(Some(entry))
    }
}

impl DirRef {
    /// The directory with no entries. It is read without its page being stored.
    pub fn empty() -> Self {
        // Level 0, and no items.
        let id = DirId(ObjectKind::DirPage.id_of(&[0, 0]));
        Self { id, entries: 0, subdirs: 0, links: None }
    }

    /// The entry with this name. It reads one page of each level.
    pub fn get(self, source: &dyn Source, name: &[u8]) -> Result<Option<Entry>> {
        let mut page = self.root_page(source)?;
        loop {
            let index = page.items.partition_point(|item| item.name.as_bytes() < name);
            let Some(item) = page.items.get(index) else { return Ok(None) };
            match &item.target {
                ItemTarget::Entry(entry) => {
                    return Ok((item.name.as_bytes() == name).then(|| entry.clone()));
                }
                ItemTarget::Page(child) => page = child.page_below(source, page.level)?,
            }
        }
    }

    /// The entries in the order of their names.
    pub fn entries(self, source: &dyn Source) -> DirCursor<'_> {
        self.entries_after(source, None)
    }

    /// The entries whose names sort after `after`.
    pub fn entries_after<'a>(self, source: &'a dyn Source, after: Option<&Name>) -> DirCursor<'a> {
        let start = after.map_or(CursorStart::Index(0), |name| CursorStart::After(name.clone()));
        DirCursor { source, start: Some((self, start)), stack: Vec::new() }
    }

    /// The entries after the first `index`.
    pub fn entries_from(self, source: &dyn Source, index: u64) -> DirCursor<'_> {
        DirCursor { source, start: Some((self, CursorStart::Index(index))), stack: Vec::new() }
    }

    /// The entries that are, or may hold, a hard link with this id.
    pub fn entries_linking(self, source: &dyn Source, id: LinkId) -> Result<Vec<(Name, Entry)>> {
        let has_id = |links: Option<LinkRange>| links.is_some_and(|range| range.contains(id));
        let mut found = Vec::new();
        if !has_id(self.links) {
            return Ok(found);
        }
        let mut cursor = self.entries(source);
        while let Some(item) = cursor.peek()? {
            match item.target {
                ItemTarget::Page(page) if has_id(page.links) => cursor.enter(page)?,
                ItemTarget::Entry(entry) if has_id(entry.links()) => {
                    found.push((item.name, entry));
                    cursor.skip_item();
                }
                _ => cursor.skip_item(),
            }
        }
        Ok(found)
    }

    /// The names whose entries differ in `new`, in order. Pages that both share are not read.
    /// It ends after an error.
    pub fn compare(
        self,
        new: Self,
        source: &dyn Source,
    ) -> impl Iterator<Item = Result<EntryChange>> {
        let mut old_cursor = self.entries(source);
        let mut new_cursor = new.entries(source);
        let mut is_done = self.id == new.id;
        std::iter::from_fn(move || {
            if is_done {
                return None;
            }
            let change = next_difference(&mut old_cursor, &mut new_cursor).transpose();
            is_done = !matches!(change, Some(Ok(_)));
            change
        })
    }

    /// Stores this directory with each edit's name set to its entry, or removed.
    /// The edits must be sorted by name, with no name twice.
    pub fn edit(
        self,
        sink: &dyn Sink,
        edits: impl IntoIterator<Item = (Name, Option<Entry>)>,
    ) -> Result<Self> {
        let mut editor =
            DirEditor { sink, pager: Pager::new(sink), edits: edits.into_iter().peekable() };
        let root = self.root_page(sink)?;
        editor.copy(&root, PagePosition::Last)?;
        editor.insert_before(None)?;
        match editor.pager.finish()?.target {
            ItemTarget::Page(root) => Ok(root),
            ItemTarget::Entry(_) => Err(malformed("an entry in place of a page")),
        }
    }

    fn root_page(self, source: &dyn Source) -> Result<Arc<DirPage>> {
        if self.entries == 0 {
            return Ok(Arc::new(DirPage { level: 0, items: Vec::new() }));
        }
        source.dir_page(self.id)
    }

    fn page_below(self, source: &dyn Source, parent_level: u8) -> Result<Arc<DirPage>> {
        let page = source.dir_page(self.id)?;
        if page.level + 1 == parent_level { Ok(page) } else { Err(malformed("a misplaced page")) }
    }
}

enum CursorStart {
    After(Name),
    /// After this many entries.
    Index(u64),
}

/// A position in a directory, which holds one page for each level.
pub(crate) struct DirCursor<'a> {
    source: &'a dyn Source,
    /// Where to go when first used, so that making a cursor cannot fail.
    start: Option<(DirRef, CursorStart)>,
    /// From the root page down.
    stack: Vec<CursorPage>,
}

struct CursorPage {
    page: Arc<DirPage>,
    /// The index of the next item.
    next: usize,
}

impl DirCursor<'_> {
    fn seek(&mut self, dir: DirRef, mut start: CursorStart) -> Result<()> {
        self.stack.push(CursorPage { page: dir.root_page(self.source)?, next: 0 });
        while let Some(CursorPage { page, next }) = self.stack.last_mut() {
            match &mut start {
                // The pages below stay unread, since a comparison may be able to skip them.
                CursorStart::Index(0) => break,
                CursorStart::After(name) => {
                    *next = page.items.partition_point(|item| item.name <= *name);
                }
                CursorStart::Index(to_skip) => {
                    for item in &page.items {
                        let Some(left) = to_skip.checked_sub(item.entries()) else { break };
                        *to_skip = left;
                        *next += 1;
                    }
                }
            }
            match page.items.get(*next) {
                Some(&DirItem { target: ItemTarget::Page(child), .. }) => self.enter(child)?,
                _ => break,
            }
        }
        Ok(())
    }

    /// The next item, which may be a page that has not been read.
    fn peek(&mut self) -> Result<Option<DirItem>> {
        if let Some((dir, start)) = self.start.take() {
            self.seek(dir, start)?;
        }
        while let Some(top) = self.stack.last() {
            if let Some(item) = top.page.items.get(top.next) {
                return Ok(Some(item.clone()));
            }
            self.stack.pop();
        }
        Ok(None)
    }

    /// Moves past the next item, and so past all its entries if it is a page.
    fn skip_item(&mut self) {
        if let Some(top) = self.stack.last_mut() {
            top.next += 1;
        }
    }

    fn level(&self) -> u8 {
        self.stack.last().map_or(0, |top| top.page.level)
    }

    /// Goes down into the next item, which is the page `child`.
    fn enter(&mut self, child: DirRef) -> Result<()> {
        // It is skipped first, so that the cursor has moved on even if the page cannot be read.
        self.skip_item();
        let page = child.page_below(self.source, self.level())?;
        self.stack.push(CursorPage { page, next: 0 });
        Ok(())
    }

    fn next_entry(&mut self) -> Result<Option<(Name, Entry)>> {
        while let Some(item) = self.peek()? {
            match item.target {
                ItemTarget::Page(page) => self.enter(page)?,
                ItemTarget::Entry(entry) => {
                    self.skip_item();
                    return Ok(Some((item.name, entry)));
                }
            }
        }
        Ok(None)
    }
}

/// After an error it carries on with the next page, so a damaged page hides only its own entries.
impl Iterator for DirCursor<'_> {
    type Item = Result<(Name, Entry)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_entry().transpose()
    }
}

fn next_difference(old: &mut DirCursor, new: &mut DirCursor) -> Result<Option<EntryChange>> {
    loop {
        let old_item = old.peek()?;
        let new_item = new.peek()?;
        let order = match (&old_item, &new_item) {
            (None, None) => return Ok(None),
            (Some(a), Some(b)) if a == b => {
                old.skip_item();
                new.skip_item();
                continue;
            }
            // The higher page is entered first, since one of its children may equal the other.
            (Some(DirItem { target: ItemTarget::Page(page), .. }), _)
                if old.level() >= new.level() =>
            {
                old.enter(*page)?;
                continue;
            }
            (_, Some(DirItem { target: ItemTarget::Page(page), .. })) => {
                new.enter(*page)?;
                continue;
            }
            (Some(a), Some(b)) => a.name.cmp(&b.name),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
        };
        let before = if order.is_le() { old.next_entry()? } else { None };
        let after = if order.is_ge() { new.next_entry()? } else { None };
        return Ok(match (before, after) {
            (Some((name, before)), after) => Some((name, Some(before), after.map(|(_, it)| it))),
            (None, Some((name, after))) => Some((name, None, Some(after))),
            (None, None) => None,
        });
    }
}

/// Where a page is among all those of its level.
#[derive(Clone, Copy, PartialEq)]
enum PagePosition {
    Earlier,
    /// It ended only because the directory did, so it is never reused whole.
    Last,
}

struct DirEditor<'a, I: Iterator> {
    sink: &'a dyn Sink,
    pager: Pager<'a, DirItem>,
    edits: Peekable<I>,
}

impl<I: Iterator<Item = (Name, Option<Entry>)>> DirEditor<'_, I> {
    /// Passes the items of a page on to the pager, with their edits.
    fn copy(&mut self, page: &DirPage, position: PagePosition) -> Result<()> {
        for (index, item) in page.items.iter().enumerate() {
            let child = match &item.target {
                ItemTarget::Page(child) => child,
                ItemTarget::Entry(entry) => {
                    self.copy_entry(&item.name, entry)?;
                    continue;
                }
            };
            let is_last_item = index + 1 == page.items.len();
            let position = if is_last_item { position } else { PagePosition::Earlier };
            let is_edited = self.edits.peek().is_some_and(|(name, _)| *name <= item.name);
            if !is_edited
                && position == PagePosition::Earlier
                && self.pager.is_between_pages(page.level)
            {
                self.pager.push(page.level, item.clone())?;
            } else {
                let child = child.page_below(self.sink, page.level)?;
                self.copy(&child, position)?;
            }
        }
        Ok(())
    }

    fn copy_entry(&mut self, name: &Name, entry: &Entry) -> Result<()> {
        self.insert_before(Some(name))?;
        match self.edits.next_if(|(edited, _)| edited == name) {
            None => self.push(name.clone(), entry.clone()),
            Some((_, Some(replacement))) => self.push(name.clone(), replacement),
            Some((_, None)) => Ok(()),
        }
    }

    /// Applies the edits of the names before `limit`, or all that are left if there is none.
    fn insert_before(&mut self, limit: Option<&Name>) -> Result<()> {
        let is_before = |name: &Name| limit.is_none_or(|limit| name < limit);
        while let Some((name, entry)) = self.edits.next_if(|(name, _)| is_before(name)) {
            if let Some(entry) = entry {
                self.push(name, entry)?;
            }
        }
        Ok(())
    }

    fn push(&mut self, name: Name, entry: Entry) -> Result<()> {
        self.pager.push(0, DirItem { name, target: ItemTarget::Entry(entry) })
    }
}
