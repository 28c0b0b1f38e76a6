//! An entry as Git would see it.

use bytes::Bytes;
use sha1::{Digest, Sha1};

use crate::error::Result;
use crate::object::{Content, Entry, FileRef, Id, Source};
use crate::progress::Progress;

/// A larger file is treated as binary, and is never held in memory.
pub(crate) const MAX_TEXT_BYTES: u64 = 16 << 20;
/// How much of a file Git looks at to tell whether it is binary.
const SNIFFED_BYTES: usize = 8000;
/// How much of a binary file is read at a time.
const BLOCK_BYTES: usize = 1 << 20;

/// The only permission that Git keeps.
const OWNER_EXECUTE: u16 = 0o100;
/// The bits of a mode that say what type of file it is.
const TYPE_BITS: u32 = 0o170_000;

/// Git's test: whether there is a NUL near the start of a file.
pub(crate) fn looks_binary(start: &[u8]) -> bool {
    start[..start.len().min(SNIFFED_BYTES)].contains(&0)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Blob<'a> {
    /// One of the four modes that Git has for what is not a directory.
    pub mode: u32,
    content: &'a Content,
}

impl<'a> Blob<'a> {
    /// Git knows nothing of directories and special files.
    pub fn of(entry: &'a Entry) -> Option<Self> {
        let mode = match entry.content {
            Content::File(_) if entry.attrs.mode & OWNER_EXECUTE != 0 => 0o100_755,
            Content::File(_) => 0o100_644,
            Content::Symlink(_) => 0o120_000,
            Content::Submodule(_) => 0o160_000,
            _ => return None,
        };
        Some(Self { mode, content: &entry.content })
    }

    pub fn content(self) -> &'a Content {
        self.content
    }

    pub fn is_symlink(self) -> bool {
        matches!(self.content, Content::Symlink(_))
    }

    pub fn has_type_of(self, other: Self) -> bool {
        self.mode & TYPE_BITS == other.mode & TYPE_BITS
    }

    /// The id that Git gives it. `bytes` must be its own.
    pub fn git_id(
        self,
        bytes: &BlobBytes,
        source: &dyn Source,
        progress: &dyn Progress,
    ) -> Result<Id> {
        if let Content::Submodule(commit) = self.content {
            return Ok(*commit);
        }
        let mut hash = Sha1::new_with_prefix(format!("blob {}\0", bytes.size()));
        for block in bytes.blocks(source) {
            hash.update(block?);
            progress.advance(1)?;
        }
        Ok(Id(hash.finalize().into()))
    }
}

/// The bytes of one side of a patch.
pub(super) enum BlobBytes {
    Text(Bytes),
    /// It is read only when it is needed, and in blocks.
    Binary(FileRef),
}

impl BlobBytes {
    /// A side that is missing is empty text.
    pub fn load(source: &dyn Source, blob: Option<Blob>) -> Result<Self> {
        Ok(match blob.map(Blob::content) {
            Some(&Content::File(file)) => {
                if file.size > MAX_TEXT_BYTES
                    || looks_binary(&file.read(source, 0, SNIFFED_BYTES)?)
                {
                    Self::Binary(file)
                } else {
                    Self::Text(file.read(source, 0, file.size as usize)?)
                }
            }
            Some(Content::Symlink(target)) => Self::Text(target.clone()),
            Some(Content::Submodule(id)) => Self::Text(format!("Subproject commit {id}\n").into()),
            _ => Self::Text(Bytes::new()),
        })
    }

    pub fn text(&self) -> Option<&[u8]> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub fn size(&self) -> u64 {
        match self {
            Self::Text(text) => text.len() as u64,
            Self::Binary(file) => file.size,
        }
    }

    pub fn blocks(&self, source: &dyn Source) -> impl Iterator<Item = Result<Bytes>> {
        (0..self.size()).step_by(BLOCK_BYTES).map(move |offset| match self {
            Self::Text(text) => {
                let start = offset as usize;
                Ok(text.slice(start..text.len().min(start + BLOCK_BYTES)))
            }
            Self::Binary(file) => file.read(source, offset, BLOCK_BYTES),
        })
    }
}
