//! A file in `work/`: a stored file with extents laid over it. Nothing is ever copied up.

use std::collections::BTreeMap;
use std::ops::Range;

use super::segment::Block;
use crate::error::Result;
use crate::object::{FileRef, Source};

/// Counts freezes. An extent that is no newer than a snapshot's generation is in that snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Generation(pub u64);

#[derive(Clone, Debug)]
pub(super) enum Origin {
    Zeros,
    Logged(Block),
    Stored(FileRef),
}

/// `len` bytes that start `skip` bytes into their origin.
#[derive(Clone, Debug)]
pub(super) struct Extent {
    pub origin: Origin,
    pub skip: u64,
    pub len: u64,
}

impl Extent {
    pub fn zeros(len: u64) -> Self {
        Self { origin: Origin::Zeros, skip: 0, len }
    }

    fn slice(&self, range: Range<u64>) -> Self {
        let skip = if matches!(self.origin, Origin::Zeros) { 0 } else { self.skip + range.start };
        Self { origin: self.origin.clone(), skip, len: range.end - range.start }
    }

    pub fn block(&self) -> Option<&Block> {
        if let Origin::Logged(block) = &self.origin { Some(block) } else { None }
    }

    /// The part of its origin that the extent shows.
    pub fn range(&self) -> Range<u64> {
        self.skip..self.skip + self.len
    }

    pub fn append_to(&self, out: &mut Vec<u8>, source: &dyn Source) -> Result<()> {
        match &self.origin {
            Origin::Zeros => out.resize(out.len() + self.len as usize, 0),
            Origin::Stored(file) => file.append_to(out, source, self.range())?,
            Origin::Logged(block) if out.is_empty() && self.len == u64::from(block.len) => {
                *out = block.read()?;
            }
            Origin::Logged(block) => {
                out.extend(&block.read()?[self.skip as usize..][..self.len as usize])
            }
        }
        Ok(())
    }
}

#[derive(Clone, Debug)]
pub(super) struct FileBody {
    pub base: FileRef,
    pub size: u64,
    /// By offset, never overlapping. Shrinking lays zeros over the old end, which may outlast `size`.
    over: BTreeMap<u64, Box<(Extent, Generation)>>,
    /// The bytes of data in `over`, and the bytes of `base` that `over` hides.
    written: u64,
    hidden: u64,
}

impl FileBody {
    pub fn new(base: FileRef) -> Self {
        Self { base, size: base.size, over: BTreeMap::new(), written: 0, hidden: 0 }
    }

    /// The bytes that are not holes. It is an estimate while writes lie over a file with holes.
    pub fn allocated(&self) -> u64 {
        let (base, shown) = (self.base, self.base.size - self.hidden);
        let data =
            u128::from(base.size - base.holes) * u128::from(shown) / u128::from(base.size.max(1));
        (data as u64 + self.written).min(self.size)
    }

    pub fn written(&self) -> u64 {
        self.written
    }

    /// The extents that lie over the base from `offset` on, with their offsets.
    pub fn overlay_from(&self, offset: u64) -> impl Iterator<Item = (u64, &Extent)> {
        self.over.range(offset..).map(|(offset, laid)| (*offset, &laid.0))
    }

    /// The extents that make up `range`, as far as the file goes.
    pub fn extents(&self, range: Range<u64>) -> impl Iterator<Item = Extent> {
        let (mut at, end) = (range.start, range.end.min(self.size));
        std::iter::from_fn(move || {
            let left = end.checked_sub(at).filter(|left| *left > 0)?;
            let before =
                self.over.range(..=at).next_back().map(|(start, laid)| (at - start, &laid.0));
            let extent = match before.filter(|(into, extent)| *into < extent.len) {
                Some((into, extent)) => extent.slice(into..extent.len.min(into + left)),
                None => {
                    let gap =
                        self.overlay_from(at).next().map_or(left, |(next, _)| left.min(next - at));
                    match self.base.size.saturating_sub(at).min(gap) {
                        0 => Extent::zeros(gap),
                        len => Extent { origin: Origin::Stored(self.base), skip: at, len },
                    }
                }
            };
            at += extent.len;
            Some(extent)
        })
    }

    /// Lays `extent` at `offset`. The size stays as it is.
    pub fn lay(&mut self, offset: u64, extent: Extent, generation: Generation) {
        let end = offset + extent.len;
        while let Some((&start, laid)) = self.over.range(..end).next_back()
            && start + laid.0.len > offset
            && offset < end
        {
            let (old, age) = (**laid).clone();
            self.remove(start);
            if start + old.len > end {
                self.insert(end, old.slice(end - start..old.len), age);
            }
            if start < offset {
                self.insert(start, old.slice(0..offset - start), age);
            }
        }
        if offset < end {
            self.insert(offset, extent, generation);
        }
    }

    pub fn resize(&mut self, size: u64, generation: Generation) {
        if size < self.size {
            self.lay(size, Extent::zeros(self.size - size), generation);
        }
        self.size = size;
    }

    /// Adopts `base`, which holds this file as it was when `frozen` ended.
    pub fn rebase(&mut self, base: FileRef, frozen: Generation) {
        let old = std::mem::replace(self, Self { size: self.size, ..Self::new(base) });
        for (offset, laid) in old.over.into_iter().filter(|(_, laid)| laid.1 > frozen) {
            self.insert(offset, laid.0, laid.1);
        }
    }

    fn insert(&mut self, offset: u64, extent: Extent, generation: Generation) {
        let (written, hidden) = self.weigh(offset, &extent);
        (self.written, self.hidden) = (self.written + written, self.hidden + hidden);
        self.over.insert(offset, Box::new((extent, generation)));
    }

    fn remove(&mut self, offset: u64) {
        if let Some(laid) = self.over.remove(&offset) {
            let (written, hidden) = self.weigh(offset, &laid.0);
            (self.written, self.hidden) = (self.written - written, self.hidden - hidden);
        }
    }

    fn weigh(&self, offset: u64, extent: &Extent) -> (u64, u64) {
        let written = match extent.origin {
            Origin::Zeros => 0,
            Origin::Logged(_) => extent.len,
            Origin::Stored(file) => extent.len.min(file.size - file.holes),
        };
        (written, self.base.size.saturating_sub(offset).min(extent.len))
    }
}
