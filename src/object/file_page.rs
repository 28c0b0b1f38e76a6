//! One page of a large file: its chunks and holes in order, or the pages that hold them.

use super::codec::{Decoder, Encode, Encoder, malformed};
use super::dir_page::PAGE_OVERHEAD;
use super::entry::FileRef;
use super::id::{FileId, Id};
use super::object_kind::ObjectKind;
use super::page::{MAX_ITEMS, MAX_LEVEL, PageItem};
use crate::error::Result;

/// The most bytes in a chunk. A file of up to this size is one chunk, and has no page.
pub(super) const MAX_CHUNK: usize = 128 << 10;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct FilePage {
    /// 0 for a page of chunks and holes, and one more than its children's otherwise.
    pub(super) level: u8,
    pub(super) pieces: Vec<Piece>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Piece {
    /// This many zero bytes.
    Hole(u64),
    /// A chunk at level 0, and a page elsewhere.
    Data(FileRef),
}

impl Piece {
    pub fn size(self) -> u64 {
        match self {
            Self::Hole(size) | Self::Data(FileRef { size, .. }) => size,
        }
    }

    fn holes(self) -> u64 {
        match self {
            Self::Hole(holes) | Self::Data(FileRef { holes, .. }) => holes,
        }
    }
}

impl FilePage {
    /// Roughly the bytes of memory that the decoded page holds.
    pub fn weight(&self) -> usize {
        PAGE_OVERHEAD + self.pieces.capacity() * size_of::<Piece>()
    }

    /// The length of the bytes that the page stands for, unless it overflows.
    pub(super) fn size(&self) -> Option<u64> {
        self.pieces.iter().try_fold(0u64, |sum, piece| sum.checked_add(piece.size()))
    }
}

impl Encode for FilePage {
    fn encode(&self, out: &mut Encoder) {
        out.byte(self.level).put(&self.pieces);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let page = Self { level: input.bounded(MAX_LEVEL.into())?, pieces: input.list(MAX_ITEMS)? };
        let fits = |piece: &Piece| match piece {
            Piece::Hole(size) => *size > 0 && page.level == 0,
            Piece::Data(data) => data.size > 0 && (page.level > 0 || data.holes == 0),
        };
        if page.pieces.is_empty() || !page.pieces.iter().all(fits) || page.size().is_none() {
            return Err(malformed("a file page that is empty, or wrong for its level"));
        }
        Ok(page)
    }
}

impl Encode for Piece {
    fn encode(&self, out: &mut Encoder) {
        match self {
            Self::Hole(size) => out.byte(0).uint(*size),
            Self::Data(data) => out.byte(1).put(data),
        };
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        match input.byte()? {
            0 => input.uint().map(Self::Hole),
            1 => input.get().map(Self::Data),
            _ => Err(malformed("an unknown piece in a file page")),
        }
    }
}

impl PageItem for Piece {
    const KIND: ObjectKind = ObjectKind::FilePage;

    fn boundary_key(&self) -> Option<&[u8]> {
        match self {
            Self::Data(FileRef { id: FileId(Id(bytes)), .. }) => Some(bytes),
            Self::Hole(_) => None,
        }
    }

    fn summarize(id: Id, pieces: &[Self]) -> Self {
        let size = pieces.iter().map(|piece| piece.size()).sum();
        let holes = pieces.iter().map(|piece| piece.holes()).sum();
        Self::Data(FileRef { id: FileId(id), size, holes })
    }
}
