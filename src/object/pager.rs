//! Builds a tree of pages whose shape depends only on the items in it.
//!
//! Files and directories share it. A page ends after an item that its own hash marks as a
//! boundary, so an edit moves few boundaries and the pages around it are shared with the old tree.

use twox_hash::XxHash3_64;

use super::codec::Encoder;
use super::page::{MAX_ITEMS, PageItem};
use super::source::Sink;
use crate::error::Result;

// These are part of the format: with other values, the same content would get other ids.
/// A boundary ends a page only if that has this many items.
const MIN_ITEMS: usize = 32;
/// One item in this many is a boundary.
const BOUNDARY_ODDS: u64 = 64;
/// A page that has grown to this many bytes ends, however few items it has.
const FULL_BYTES: usize = 256 << 10;

struct OpenPage<T> {
    items: Vec<T>,
    encoded: Encoder,
}

pub(super) struct Pager<'a, T> {
    sink: &'a dyn Sink,
    /// The unfinished page of each level.
    levels: Vec<OpenPage<T>>,
}

impl<'a, T: PageItem> Pager<'a, T> {
    pub fn new(sink: &'a dyn Sink) -> Self {
        Self { sink, levels: Vec::new() }
    }

    /// Whether all pages below `level` have just ended. Only then is pushing a finished page at
    /// `level` the same as pushing its leaves one by one.
    pub fn is_between_pages(&self, level: u8) -> bool {
        self.levels.iter().take(level.into()).all(|open| open.items.is_empty())
    }

    pub fn push(&mut self, level: u8, item: T) -> Result<()> {
        let is_boundary = item.boundary_key().is_some_and(|key| {
            XxHash3_64::oneshot_with_seed(level.into(), key).is_multiple_of(BOUNDARY_ODDS)
        });
        let open = self.open_page(level);
        open.encoded.put(&item);
        open.items.push(item);
        let count = open.items.len();
        let is_full = count == MAX_ITEMS || open.encoded.0.len() >= FULL_BYTES;
        if is_full || (is_boundary && count >= MIN_ITEMS) {
            self.end_page(level)?;
        }
        Ok(())
    }

    /// Ends the open pages and returns the item for the root page.
    pub fn finish(mut self) -> Result<T> {
        let mut level = 0;
        loop {
            let is_top = usize::from(level) + 1 >= self.levels.len();
            match &self.open_page(level).items[..] {
                // A page that would list just one page is left out.
                [root] if is_top && level > 0 => return Ok(root.clone()),
                _ if is_top => return self.write_page(level),
                [] => {}
                _ => self.end_page(level)?,
            }
            level += 1;
        }
    }

    fn open_page(&mut self, level: u8) -> &mut OpenPage<T> {
        while self.levels.len() <= level.into() {
            self.levels.push(OpenPage { items: Vec::new(), encoded: Encoder::default() });
        }
        &mut self.levels[usize::from(level)]
    }

    /// Stores the open page of `level`, and lists it in the page above.
    fn end_page(&mut self, level: u8) -> Result<()> {
        let page = self.write_page(level)?;
        self.push(level + 1, page)
    }

    fn write_page(&mut self, level: u8) -> Result<T> {
        let open = self.open_page(level);
        let items = std::mem::take(&mut open.items);
        let encoded = std::mem::take(&mut open.encoded);
        let mut page = Encoder::default();
        page.byte(level).uint(items.len() as u64).raw(&encoded.0);
        let id = self.sink.put(T::KIND, &page.0)?;
        Ok(T::summarize(id, &items))
    }
}
