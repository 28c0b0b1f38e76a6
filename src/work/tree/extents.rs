//! A file in `work/`: a stored file with extents laid over it. Nothing is ever copied up.
//!
//! A byte comes from the extent over it if there is one, from the base if that is long enough, and
//! is zero otherwise. All offsets and lengths are in bytes.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::error::Result;
use crate::object::{FileRef, Source};
use crate::work::log::segment::DataBlock;

/// The kernel's offsets are signed.
pub(in crate::work) const MAX_FILE_BYTES: u64 = i64::MAX as u64;

/// Counts freezes. An extent that is no newer than a snapshot's generation is in that snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::work) struct Generation(u64);

impl Generation {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// Where an extent's bytes are.
#[derive(Clone, Debug)]
pub(in crate::work) enum Origin {
    /// A hole.
    Zeros,
    Logged(DataBlock),
    Stored(FileRef),
}

/// `len` bytes that start `skip` bytes into their origin.
#[derive(Clone, Debug)]
pub(in crate::work) struct Extent {
    pub origin: Origin,
    pub skip: u64,
    pub len: u64,
}

impl Extent {
    pub fn zeros(len: u64) -> Self {
        Self { origin: Origin::Zeros, skip: 0, len }
    }

    /// A part of the extent. `range` counts from the extent's own start.
    fn slice(&self, range: Range<u64>) -> Self {
        let skip = if matches!(self.origin, Origin::Zeros) { 0 } else { self.skip + range.start };
        Self { origin: self.origin.clone(), skip, len: range.end - range.start }
    }

    /// The extent's block, if it lies in the log.
    pub fn block(&self) -> Option<&DataBlock> {
        if let Origin::Logged(block) = &self.origin { Some(block) } else { None }
    }

    /// The part of its origin that the extent shows.
    pub fn range(&self) -> Range<u64> {
        self.skip..self.skip + self.len
    }

    /// Reads the extent's bytes onto the end of `out`.
    pub fn append_to(&self, out: &mut Vec<u8>, source: &dyn Source) -> Result<()> {
        match &self.origin {
            Origin::Zeros => out.resize(out.len() + self.len as usize, 0),
            Origin::Stored(file) => file.append_to(out, source, self.range())?,
            Origin::Logged(block) => {
                let bytes = block.read()?;
                if out.is_empty() && self.len == u64::from(block.len) {
                    // This saves a copy.
                    *out = bytes;
                } else {
                    out.extend(&bytes[self.skip as usize..][..self.len as usize]);
                }
            }
        }
        Ok(())
    }

    /// The bytes that are not holes. For a part of a stored file it is an upper bound.
    fn data_len(&self) -> u64 {
        match self.origin {
            Origin::Zeros => 0,
            Origin::Logged(_) => self.len,
            Origin::Stored(file) => self.len.min(file.size - file.holes),
        }
    }
}

/// An extent that lies over a file, and since when.
#[derive(Clone, Debug)]
struct LaidExtent {
    extent: Extent,
    generation: Generation,
}

#[derive(Clone, Debug)]
pub(in crate::work) struct FileBody {
    pub base: FileRef,
    pub size: u64,
    /// By offset. None is empty, and none overlap. Shrinking lays zeros over the old end, so some
    /// may lie beyond `size`. Boxed, since a map makes room for eleven and most files have one.
    overlay: BTreeMap<u64, Box<LaidExtent>>,
    /// The bytes of data in `overlay`.
    written: u64,
    /// The bytes of `base` that `overlay` hides.
    hidden: u64,
}

impl FileBody {
    pub fn new(base: FileRef) -> Self {
        Self { base, size: base.size, overlay: BTreeMap::new(), written: 0, hidden: 0 }
    }

    /// The bytes that are not holes. While writes lie over a file with holes it is an upper bound,
    /// since `tar` and `cp` skip what they are told is not there.
    pub fn allocated(&self) -> u64 {
        let base_data = self.base.size - self.base.holes;
        (base_data.min(self.base.size - self.hidden) + self.written).min(self.size)
    }

    /// The bytes of data that lie over the base.
    pub fn written(&self) -> u64 {
        self.written
    }

    /// The extents over the base that start at `offset` or later, with their offsets.
    pub fn overlay_from(&self, offset: u64) -> impl Iterator<Item = (u64, &Extent)> {
        self.overlay.range(offset..).map(|(offset, laid)| (*offset, &laid.extent))
    }

    /// The extents that make up `range`, with no gaps, as far as the file goes.
    pub fn extents(&self, range: Range<u64>) -> impl Iterator<Item = Extent> {
        let end = range.end.min(self.size);
        let mut offset = range.start;
        std::iter::from_fn(move || {
            if offset >= end {
                return None;
            }
            let extent = self.extent_at(offset, end - offset);
            offset += extent.len;
            Some(extent)
        })
    }

    /// What the file shows from `offset` on, as far as it has one origin and up to `max_len`.
    fn extent_at(&self, offset: u64, max_len: u64) -> Extent {
        if let Some((start, laid)) = self.overlay.range(..=offset).next_back() {
            let into = offset - start;
            if into < laid.extent.len {
                return laid.extent.slice(into..laid.extent.len.min(into + max_len));
            }
        }
        let gap = match self.overlay_from(offset).next() {
            Some((next, _)) => max_len.min(next - offset),
            None => max_len,
        };
        if offset >= self.base.size {
            return Extent::zeros(gap);
        }
        let len = gap.min(self.base.size - offset);
        Extent { origin: Origin::Stored(self.base), skip: offset, len }
    }

    /// Lays `extent` at `offset`. The size stays as it is.
    pub fn lay(&mut self, offset: u64, extent: Extent, generation: Generation) {
        if extent.len == 0 {
            return;
        }
        let end = offset + extent.len;
        // Each extent that overlaps goes, from the last to the first. What sticks out at either end
        // is put back, and is no newer than it was.
        while let Some((&old_start, old)) = self.overlay.range(..end).next_back()
            && old_start + old.extent.len > offset
        {
            let LaidExtent { extent: old, generation: old_generation } = (**old).clone();
            self.remove(old_start);
            if old_start + old.len > end {
                self.insert(end, old.slice(end - old_start..old.len), old_generation);
            }
            if old_start < offset {
                self.insert(old_start, old.slice(0..offset - old_start), old_generation);
            }
        }
        self.insert(offset, extent, generation);
    }

    pub fn resize(&mut self, size: u64, generation: Generation) {
        if size < self.size {
            // What is cut off must read as zeros if the file grows again.
            self.lay(size, Extent::zeros(self.size - size), generation);
        }
        self.size = size;
    }

    /// Takes as its base the stored file that holds this one as it was when `frozen` ended. Only
    /// the extents that are newer stay, so the file reads as before.
    pub fn set_base(&mut self, base: FileRef, frozen: Generation) {
        let old = std::mem::replace(self, Self::new(base));
        self.size = old.size;
        for (offset, laid) in old.overlay {
            if laid.generation > frozen {
                self.insert(offset, laid.extent, laid.generation);
            }
        }
    }

    fn insert(&mut self, offset: u64, extent: Extent, generation: Generation) {
        self.written += extent.data_len();
        self.hidden += self.base_bytes_under(offset, &extent);
        self.overlay.insert(offset, Box::new(LaidExtent { extent, generation }));
    }

    fn remove(&mut self, offset: u64) {
        if let Some(laid) = self.overlay.remove(&offset) {
            self.written -= laid.extent.data_len();
            self.hidden -= self.base_bytes_under(offset, &laid.extent);
        }
    }

    fn base_bytes_under(&self, offset: u64, extent: &Extent) -> u64 {
        self.base.size.saturating_sub(offset).min(extent.len)
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    /// A stored file that is never read. Its size tells it from the others.
    fn stored(size: u64) -> FileRef {
        FileRef { size, ..FileRef::empty() }
    }

    /// Where one byte comes from: the size of a stored file and an offset in it, or a hole.
    type ByteOrigin = Option<(u64, u64)>;

    fn origins_of(extent: &Extent) -> Vec<ByteOrigin> {
        match &extent.origin {
            Origin::Stored(file) => extent.range().map(|at| Some((file.size, at))).collect(),
            _ => vec![None; extent.len as usize],
        }
    }

    fn origins(file: &FileBody, range: Range<u64>) -> Vec<ByteOrigin> {
        file.extents(range).flat_map(|extent| origins_of(&extent)).collect()
    }

    #[test]
    fn random_writes_and_truncations_agree_with_a_plain_array() {
        for seed in 0..100 {
            let mut rng = Rng::with_seed(seed);
            let mut file = FileBody::new(stored(50));
            let mut model: Vec<ByteOrigin> = (0..50).map(|at| Some((50, at))).collect();
            for step in 0..30 {
                if rng.u8(..4) == 0 {
                    let size = rng.u64(..80);
                    file.resize(size, Generation::default());
                    model.resize(size as usize, None);
                } else {
                    let offset = rng.u64(..=file.size);
                    let len = rng.u64(..=file.size - offset);
                    let extent =
                        Extent { origin: Origin::Stored(stored(100 + step)), skip: 3, len };
                    model.splice(offset as usize..(offset + len) as usize, origins_of(&extent));
                    file.lay(offset, extent, Generation::default());
                }
                let start = rng.usize(..=model.len());
                assert_eq!(origins(&file, start as u64..u64::MAX), model[start..], "seed {seed}");
                let data_bytes = model.iter().filter(|origin| origin.is_some()).count();
                assert_eq!(file.allocated(), data_bytes as u64, "seed {seed}");
            }
        }
    }

    #[test]
    fn a_new_base_replaces_the_older_extents_even_where_a_newer_one_split_them() {
        let frozen = Generation::default();
        let mut file = FileBody::new(stored(10));
        file.lay(0, Extent::zeros(10), frozen);
        file.lay(4, Extent::zeros(2), frozen.next());
        file.set_base(stored(10), frozen);
        let kept: Vec<_> = file.overlay_from(0).map(|(at, extent)| at..at + extent.len).collect();
        assert_eq!(kept.len(), 1);
        assert_eq!(kept[0], 4..6);
    }
}
