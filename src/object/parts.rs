//! What an object is made of, with enough said of each part that a walk need not read chunks.

use super::chunker::MAX_CHUNK;
use super::dir_page::{DirItem, Target};
use super::file_page::Piece;
use super::{Commit, DirPage, DirRef, Encode, FilePage, FileRef, Id, Object, ObjectKind};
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

    fn file(file: FileRef, is_chunk: bool) -> Self {
        Self {
            id: file.id.0,
            kind: if is_chunk { ObjectKind::Chunk } else { ObjectKind::FilePage },
        }
    }
}

impl Object {
    /// The objects that this one needs in order to be read whole, in the order of a walk.
    /// A commit needs its root directory; its parents are not counted.
    pub fn parts(&self) -> Result<Vec<Part>> {
        let payload = self.payload.clone();
        Ok(match self.kind {
            ObjectKind::Chunk => Vec::new(),
            ObjectKind::Commit => vec![Part::dir(Commit::from_bytes(payload)?.tree)],
            ObjectKind::DirPage => {
                DirPage::from_bytes(payload)?.items.iter().filter_map(part_of_item).collect()
            }
            ObjectKind::FilePage => {
                let page = FilePage::from_bytes(payload)?;
                let part = |piece: &Piece| match piece {
                    Piece::Data(data) => Some(Part::file(*data, page.level == 0)),
                    Piece::Hole(_) => None,
                };
                page.pieces.iter().filter_map(part).collect()
            }
        })
    }
}

fn part_of_item(item: &DirItem) -> Option<Part> {
    match &item.target {
        Target::Page(page) => Some(Part::dir(*page)),
        Target::Entry(entry) => {
            let file = entry.as_file().map(|file| Part::file(file, file.size <= MAX_CHUNK as u64));
            file.or(entry.as_dir().map(Part::dir))
        }
    }
}
