//! What an object refers to and in which role, for walks that visit each object once.

use bytes::Bytes;

use super::codec::Encode;
use super::commit::Commit;
use super::dir_page::{DirPage, ItemTarget};
use super::file_page::{FilePage, Piece};
use super::id::Id;
use super::name::Name;
use super::object_kind::ObjectKind;
use crate::error::Result;

/// How an object is reached from the one that refers to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Role {
    /// It is a commit's root directory.
    Root,
    /// It is the content of the entry with this name.
    Entry(Name),
    /// It is a page of the same directory, which ends with this name.
    Page(Name),
    /// It is a part of the same file, which starts this many bytes into the referring page.
    Piece(u64),
}

pub(super) fn children_of(kind: ObjectKind, payload: Bytes) -> Result<Vec<(Role, Id)>> {
    Ok(match kind {
        ObjectKind::Chunk => Vec::new(),
        ObjectKind::Commit => vec![(Role::Root, Commit::from_bytes(payload)?.tree.id.0)],
        ObjectKind::DirPage => children_of_dir(DirPage::from_bytes(payload)?),
        ObjectKind::FilePage => children_of_file(FilePage::from_bytes(payload)?),
    })
}

fn children_of_dir(page: DirPage) -> Vec<(Role, Id)> {
    let mut children = Vec::new();
    for item in page.items {
        match item.target {
            ItemTarget::Page(child) => children.push((Role::Page(item.name), child.id.0)),
            ItemTarget::Entry(entry) => {
                if let Some(id) = entry.object() {
                    children.push((Role::Entry(item.name), id));
                }
            }
        }
    }
    children
}

fn children_of_file(page: FilePage) -> Vec<(Role, Id)> {
    let mut children = Vec::new();
    let mut offset = 0;
    for piece in page.pieces {
        if let Piece::Data(data) = piece {
            children.push((Role::Piece(offset), data.id.0));
        }
        // The decoder has refused any page whose sizes overflow.
        offset += piece.size();
    }
    children
}
