//! Reading, comparing and editing directories, at a cost that follows what is touched.

use std::cmp::Ordering;
use std::iter::Peekable;
use std::sync::Arc;

use super::dir_page::{DirItem, Target};
use super::pager::Pager;
use super::{
    DirId, DirPage, DirRef, Entry, LinkId, Name, ObjectKind, Sink, Source, TreePath, malformed,
};
use crate::error::Result;

/// One name that differs between two directories, with its entry before and after.
pub(crate) type Step = (Name, Option<Entry>, Option<Entry>);

impl DirRef {
    /// The directory with no entries. It is read without its page being stored.
    pub fn empty() -> Self {
        let id = DirId(ObjectKind::DirPage.id_of(&[0, 0]));
        Self { id, entries: 0, subdirs: 0, links: None }
    }

    pub fn get(self, source: &dyn Source, name: &[u8]) -> Result<Option<Entry>> {
        let mut page = self.root_page(source)?;
        loop {
            let index = page.items.partition_point(|item| item.name.as_bytes() < name);
            let Some(item) = page.items.get(index) else { return Ok(None) };
            match &item.target {
                Target::Entry(entry) => {
                    return Ok((item.name.as_bytes() == name).then(|| entry.clone()));
                }
                Target::Page(child) => page = child.page_below(source, page.level)?,
            }
        }
    }

    /// The entries in the order of their names.
    pub fn entries(self, source: &dyn Source) -> DirCursor<'_> {
        self.entries_after(source, None)
    }

    /// The entries whose names sort after `after`.
    pub fn entries_after<'a>(self, source: &'a dyn Source, after: Option<&Name>) -> DirCursor<'a> {
        let start = after.map_or(Start::Index(0), |name| Start::After(name.clone()));
        DirCursor { source, start: Some((self, start)), stack: Vec::new() }
    }

    /// The entries after the first `index`.
    pub fn entries_from(self, source: &dyn Source, index: u64) -> DirCursor<'_> {
        DirCursor { source, start: Some((self, Start::Index(index))), stack: Vec::new() }
    }

    /// The entries that are, or may hold, a hard link with this id.
    pub fn entries_linking(self, source: &dyn Source, id: LinkId) -> Result<Vec<(Name, Entry)>> {
        let mut found = Vec::new();
        if self.links.is_some_and(|range| range.contains(id)) {
            let mut cursor = self.entries(source);
            while let Some(item) = cursor.peek()? {
                match item.target {
                    Target::Page(page) if page.links.is_some_and(|range| range.contains(id)) => {
                        cursor.enter(page)?;
                        continue;
                    }
                    Target::Entry(entry)
                        if entry.links().is_some_and(|range| range.contains(id)) =>
                    {
                        found.push((item.name, entry));
                    }
                    _ => {}
                }
                cursor.pass();
            }
        }
        Ok(found)
    }

    /// The names whose entries differ in `new`, in order. Pages that both share are not read.
    pub fn compare(self, new: Self, source: &dyn Source) -> impl Iterator<Item = Result<Step>> {
        let mut cursors = (self.id != new.id).then(|| (self.entries(source), new.entries(source)));
        std::iter::from_fn(move || {
            let (old, new) = cursors.as_mut()?;
            let step = next_difference(old, new).transpose();
            cursors.take_if(|_| !matches!(step, Some(Ok(_))));
            step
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
            Editor { sink, pager: Pager::new(sink), edits: edits.into_iter().peekable() };
        editor.copy(&*self.root_page(sink)?, true)?;
        editor.insert_before(None)?;
        match editor.pager.finish()?.target {
            Target::Page(root) => Ok(root),
            Target::Entry(_) => Err(malformed("an entry in place of a page")),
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

enum Start {
    After(Name),
    Index(u64),
}

/// A position in a directory, which holds one page for each level.
pub(crate) struct DirCursor<'a> {
    source: &'a dyn Source,
    /// Where to go when first used, so that making a cursor cannot fail.
    start: Option<(DirRef, Start)>,
    stack: Vec<(Arc<DirPage>, usize)>,
}

impl DirCursor<'_> {
    fn seek(&mut self, dir: DirRef, mut start: Start) -> Result<()> {
        self.stack.push((dir.root_page(self.source)?, 0));
        while let Some((page, index)) = self.stack.last_mut() {
            match &mut start {
                Start::Index(0) => break,
                Start::After(name) => {
                    *index = page.items.partition_point(|item| item.name <= *name)
                }
                Start::Index(skip) => {
                    for item in &page.items {
                        let entries =
                            if let Target::Page(page) = item.target { page.entries } else { 1 };
                        let Some(left) = skip.checked_sub(entries) else { break };
                        (*skip, *index) = (left, *index + 1);
                    }
                }
            }
            let Some(&DirItem { target: Target::Page(child), .. }) = page.items.get(*index) else {
                break;
            };
            self.enter(child)?;
        }
        Ok(())
    }

    /// The next item, which may be a page that has not been read.
    fn peek(&mut self) -> Result<Option<DirItem>> {
        if let Some((dir, start)) = self.start.take() {
            self.seek(dir, start)?;
        }
        while let Some((page, index)) = self.stack.last() {
            if let Some(item) = page.items.get(*index) {
                return Ok(Some(item.clone()));
            }
            self.stack.pop();
        }
        Ok(None)
    }

    fn pass(&mut self) {
        if let Some((_, index)) = self.stack.last_mut() {
            *index += 1;
        }
    }

    fn level(&self) -> u8 {
        self.stack.last().map_or(0, |(page, _)| page.level)
    }

    fn enter(&mut self, page: DirRef) -> Result<()> {
        self.pass();
        self.stack.push((page.page_below(self.source, self.level())?, 0));
        Ok(())
    }

    fn next_entry(&mut self) -> Result<Option<(Name, Entry)>> {
        while let Some(item) = self.peek()? {
            match item.target {
                Target::Page(page) => self.enter(page)?,
                Target::Entry(entry) => {
                    self.pass();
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

fn next_difference(old: &mut DirCursor, new: &mut DirCursor) -> Result<Option<Step>> {
    loop {
        let (a, b) = (old.peek()?, new.peek()?);
        let order = match (&a, &b) {
            (None, None) => return Ok(None),
            (Some(a), Some(b)) if a == b => {
                old.pass();
                new.pass();
                continue;
            }
            (Some(DirItem { target: Target::Page(page), .. }), _) if old.level() >= new.level() => {
                old.enter(*page)?;
                continue;
            }
            (_, Some(DirItem { target: Target::Page(page), .. })) => {
                new.enter(*page)?;
                continue;
            }
            (Some(a), Some(b)) => a.name.cmp(&b.name),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
        };
        let before = if order.is_le() { old.next_entry()? } else { None };
        let after = if order.is_ge() { new.next_entry()? } else { None };
        let name = before.as_ref().or(after.as_ref()).map(|(name, _)| name.clone());
        return Ok(name.map(|name| (name, before.map(|e| e.1), after.map(|e| e.1))));
    }
}

struct Editor<'a, I: Iterator> {
    sink: &'a dyn Sink,
    pager: Pager<'a, DirItem>,
    edits: Peekable<I>,
}

impl<I: Iterator<Item = (Name, Option<Entry>)>> Editor<'_, I> {
    /// Passes a page on with its edits. The last page of a level ended only because the
    /// directory did, so it is never reused whole.
    fn copy(&mut self, page: &DirPage, is_last: bool) -> Result<()> {
        for (index, item) in page.items.iter().enumerate() {
            let is_last = is_last && index + 1 == page.items.len();
            match &item.target {
                Target::Entry(entry) => {
                    self.insert_before(Some(&item.name))?;
                    let edit = self.edits.next_if(|(name, _)| *name == item.name);
                    self.push(
                        item.name.clone(),
                        edit.map_or_else(|| Some(entry.clone()), |e| e.1),
                    )?;
                }
                Target::Page(child) => {
                    let edited = self.edits.peek().is_some_and(|(name, _)| *name <= item.name);
                    if edited || is_last || !self.pager.is_between_pages(page.level) {
                        self.copy(&*child.page_below(self.sink, page.level)?, is_last)?;
                    } else {
                        self.pager.push(page.level, item.clone())?;
                    }
                }
            }
        }
        Ok(())
    }

    fn insert_before(&mut self, limit: Option<&Name>) -> Result<()> {
        while let Some((name, entry)) =
            self.edits.next_if(|(name, _)| limit.is_none_or(|l| name < l))
        {
            self.push(name, entry)?;
        }
        Ok(())
    }

    fn push(&mut self, name: Name, entry: Option<Entry>) -> Result<()> {
        entry.map_or(Ok(()), |entry| {
            self.pager.push(0, DirItem { name, target: Target::Entry(entry) })
        })
    }
}
