//! What an object is made of, with enough said of each part that a walk need not read chunks.

use bytes::Bytes;

use super::codec::Encode;
use super::commit::Commit;
use super::dir_page::{DirItem, DirPage, ItemTarget};
use super::entry::{Content, DirRef, FileRef};
use super::file_page::{FilePage, MAX_CHUNK, Piece};
use super::id::Id;
use super::object_kind::ObjectKind;
use crate::error::Result;

/// An object that another needs, and the kind that it must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Part {
    pub id: Id,
    pub kind: ObjectKind,
}

impl Part {
    pub fn dir(dir: DirRef) -> Self {
        Self { id: dir.id.0, kind: ObjectKind::DirPage }
    }

    /// Whether it is the empty file or the empty directory, which need not be stored anywhere.
    pub fn is_implicit(self) -> bool {
        self.id == FileRef::empty().id.0 || self.id == DirRef::empty().id.0
    }
}

pub(super) fn parts_of(kind: ObjectKind, payload: Bytes) -> Result<Vec<Part>> {
    Ok(match kind {
        ObjectKind::Chunk => Vec::new(),
        ObjectKind::Commit => vec![Part::dir(Commit::from_bytes(payload)?.tree)],
        ObjectKind::DirPage => {
            DirPage::from_bytes(payload)?.items.iter().filter_map(part_of_item).collect()
        }
        ObjectKind::FilePage => parts_of_file(&FilePage::from_bytes(payload)?),
    })
}

fn part_of_item(item: &DirItem) -> Option<Part> {
    let entry = match &item.target {
        ItemTarget::Page(page) => return Some(Part::dir(*page)),
        ItemTarget::Entry(entry) => entry,
    };
    match entry.content {
        Content::Dir(dir) => Some(Part::dir(dir)),
        Content::File(file) => {
            let is_one_chunk = file.size <= MAX_CHUNK as u64;
            let kind = if is_one_chunk { ObjectKind::Chunk } else { ObjectKind::FilePage };
            Some(Part { id: file.id.0, kind })
        }
        _ => None,
    }
}

fn parts_of_file(page: &FilePage) -> Vec<Part> {
    let kind = if page.level == 0 { ObjectKind::Chunk } else { ObjectKind::FilePage };
    let part = |piece: &Piece| match piece {
        Piece::Data(data) => Some(Part { id: data.id.0, kind }),
        Piece::Hole(_) => None,
    };
    page.pieces.iter().filter_map(part).collect()
}

/// The chunks that a page refers to, each with its length.
pub(super) fn chunks_of(kind: ObjectKind, payload: Bytes) -> Result<Vec<FileRef>> {
    let mut chunks = Vec::new();
    match kind {
        ObjectKind::Chunk | ObjectKind::Commit => {}
        ObjectKind::DirPage => {
            for item in DirPage::from_bytes(payload)?.items {
                if let ItemTarget::Entry(entry) = item.target {
                    chunks.extend(entry.as_file().filter(|file| file.size <= MAX_CHUNK as u64));
                }
            }
        }
        ObjectKind::FilePage => {
            let page = FilePage::from_bytes(payload)?;
            for piece in page.pieces {
                if let (Piece::Data(chunk), 0) = (piece, page.level) {
                    chunks.push(chunk);
                }
            }
        }
    }
    Ok(chunks)
}
