//! Builds a tree of pages whose shape depends only on the items in it.
//!
//! Files and directories share it. A page ends after an item that its own hash marks as a
//! boundary, so an edit moves few boundaries and the pages around it are shared with the old tree.

use super::{Encode, Encoder, Id, ObjectKind, Sink};
use crate::error::Result;

/// No page has more items.
pub(super) const MAX_ITEMS: usize = 512;
/// No tree is higher. Full pages hold at least `MIN_ITEMS`, so this is out of reach.
pub(super) const MAX_LEVEL: u8 = 15;
const MIN_ITEMS: usize = 32;
const BOUNDARY_ODDS: u64 = 64;
/// A page that has grown to this many bytes ends, however few items it has.
const FULL_BYTES: usize = 256 << 10;

/// What a page lists: leaves at level 0, and pages of the level below elsewhere.
pub(super) trait Item: Encode + Clone {
    const KIND: ObjectKind;

    /// The bytes that decide whether a page ends here. `None` never ends one.
    fn boundary_key(&self) -> Option<&[u8]>;

    /// The item that stands for the page `id`, which holds `items`.
    fn summarize(id: Id, items: &[Self]) -> Self;
}

struct Level<T> {
    items: Vec<T>,
    encoded: Encoder,
}

pub(super) struct Pager<'a, T> {
    sink: &'a dyn Sink,
    /// The unfinished page of each level.
    levels: Vec<Level<T>>,
}

impl<'a, T: Item> Pager<'a, T> {
    pub fn new(sink: &'a dyn Sink) -> Self {
        Self { sink, levels: Vec::new() }
    }

    /// Whether all pages below `level` have just ended. Only then is pushing a finished page at
    /// `level` the same as pushing its leaves one by one.
    pub fn is_between_pages(&self, level: u8) -> bool {
        self.levels.iter().take(level.into()).all(|open| open.items.is_empty())
    }

    pub fn push(&mut self, level: u8, item: T) -> Result<()> {
        let marked = item.boundary_key().is_some_and(|key| {
            twox_hash::XxHash3_64::oneshot_with_seed(level.into(), key)
                .is_multiple_of(BOUNDARY_ODDS)
        });
        let open = self.level(level);
        open.encoded.put(&item);
        open.items.push(item);
        let count = open.items.len();
        if (marked && count >= MIN_ITEMS)
            || count == MAX_ITEMS
            || open.encoded.0.len() >= FULL_BYTES
        {
            let page = self.write_page(level)?;
            self.push(level + 1, page)?;
        }
        Ok(())
    }

    /// Ends the open pages and returns the item for the root page.
    pub fn finish(mut self) -> Result<T> {
        let mut level = 0;
        loop {
            let is_top = usize::from(level) + 1 >= self.levels.len();
            match &self.level(level).items[..] {
                [root] if is_top && level > 0 => return Ok(root.clone()),
                _ if is_top => return self.write_page(level),
                [] => {}
                _ => {
                    let page = self.write_page(level)?;
                    self.push(level + 1, page)?;
                }
            }
            level += 1;
        }
    }

    fn level(&mut self, level: u8) -> &mut Level<T> {
        while self.levels.len() <= level.into() {
            self.levels.push(Level { items: Vec::new(), encoded: Encoder::default() });
        }
        &mut self.levels[usize::from(level)]
    }

    fn write_page(&mut self, level: u8) -> Result<T> {
        let open = self.level(level);
        let (items, encoded) = (std::mem::take(&mut open.items), std::mem::take(&mut open.encoded));
        let mut page = Encoder::default();
        page.byte(level).uint(items.len() as u64).raw(&encoded.0);
        Ok(T::summarize(self.sink.put(T::KIND, &page.0)?, &items))
    }
}
