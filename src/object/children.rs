//! What an object refers to and in which role, for walks that visit each object once.

use super::dir_page::Target;
use super::file_page::Piece;
use super::{Commit, Content, DirPage, Encode, Entry, FilePage, Id, Name, Object, ObjectKind};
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
    /// It is a part of the same file, which starts this far into the referring page.
    Piece(u64),
}

impl Object {
    /// The same objects as [`Object::parts`], each with its role.
    pub fn children(&self) -> Result<Vec<(Role, Id)>> {
        let (payload, mut children) = (self.payload.clone(), Vec::new());
        match self.kind {
            ObjectKind::Chunk => {}
            ObjectKind::Commit => {
                children.push((Role::Root, Commit::from_bytes(payload)?.tree.id.0))
            }
            ObjectKind::DirPage => {
                for item in DirPage::from_bytes(payload)?.items {
                    children.extend(match item.target {
                        Target::Page(page) => Some((Role::Page(item.name), page.id.0)),
                        Target::Entry(entry) => {
                            entry.object().map(|id| (Role::Entry(item.name), id))
                        }
                    });
                }
            }
            ObjectKind::FilePage => {
                let mut offset = 0;
                for piece in FilePage::from_bytes(payload)?.pieces {
                    if let Piece::Data(data) = piece {
                        children.push((Role::Piece(offset), data.id.0));
                    }
                    offset += piece.size();
                }
            }
        }
        Ok(children)
    }
}

impl Entry {
    /// The object that holds a file's or a directory's content.
    pub fn object(&self) -> Option<Id> {
        match self.content {
            Content::File(file) => Some(file.id.0),
            Content::Dir(dir) => Some(dir.id.0),
            _ => None,
        }
    }
}
