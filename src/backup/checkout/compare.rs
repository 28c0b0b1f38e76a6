//! Whether a file that is in the target already is what its entry says.

use std::os::fd::BorrowedFd;

use rustc_hash::FxHashSet;
use rustix::fs::FileType;

use super::attrs::{SET_ID_BITS, differs_beyond_mtime};
use super::known::KnownFiles;
use crate::backup::reader::{ReadFailure, SourceReader};
use crate::backup::stat::{FileStat, InodeId};
use crate::error::{Error, Result};
use crate::object::{Entry, Id, Name, Object, ObjectKind, Sink, Source};
use crate::progress::Progress;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Difference {
    None,
    /// It can be mended in place.
    Metadata,
    /// It has to be made anew.
    Content,
}

pub(super) struct Comparer<'a> {
    pub known: KnownFiles,
    reader: SourceReader<'a>,
    /// The files with several names that have been taken for some entry.
    taken: FxHashSet<InodeId>,
}

impl<'a> Comparer<'a> {
    pub fn new(known: KnownFiles, progress: &'a dyn Progress) -> Self {
        Self {
            known,
            reader: SourceReader::new(&OnlyHashing, progress),
            taken: FxHashSet::default(),
        }
    }

    /// Compares `name`, which has `stat` and is no directory. Of a hard link, give only the first name.
    pub fn compare(
        &mut self,
        dir: BorrowedFd,
        name: &Name,
        stat: &FileStat,
        entry: &Entry,
    ) -> Result<Difference> {
        let is_shared = stat.has_other_names();
        if is_shared && self.taken.contains(&stat.inode()) {
            // It is one file here, and two in the revision.
            return Ok(Difference::Content);
        }
        let difference = self.find_difference(dir, name, stat, entry)?;
        if is_shared && difference == Difference::None {
            self.taken.insert(stat.inode());
        }
        // Its other names must not change with it, and whoever has it open must get no set-id program.
        let must_be_new = is_shared || entry.attrs.mode & SET_ID_BITS != 0;
        Ok(if difference == Difference::Metadata && must_be_new {
            Difference::Content
        } else {
            difference
        })
    }

    fn find_difference(
        &mut self,
        dir: BorrowedFd,
        name: &Name,
        stat: &FileStat,
        entry: &Entry,
    ) -> Result<Difference> {
        if stat.kind() == FileType::RegularFile
            && entry.as_file().is_none_or(|file| file.size != stat.size())
        {
            return Ok(Difference::Content);
        }
        if self.known.vouches_for(stat, entry) {
            self.known.confirm(stat, entry);
            return Ok(Difference::None);
        }
        // The same bytes get the same id, so nothing is read from the repository.
        let reading = match self.reader.read(dir, name.as_os_str(), stat.kind()) {
            Ok(reading) => reading,
            Err(ReadFailure::Source(_)) => return Ok(Difference::Content),
            Err(ReadFailure::Fatal(error)) => return Err(error),
        };
        let found = &reading.entry;
        if reading.flaw.is_some()
            || found.content != entry.content
            || reading.stat.inode() != stat.inode()
        {
            return Ok(Difference::Content);
        }
        if found.attrs.mtime != entry.attrs.mtime
            || differs_beyond_mtime(&found.attrs, &entry.attrs, entry.content.kind())
        {
            return Ok(Difference::Metadata);
        }
        if !reading.is_racy {
            self.known.confirm(&reading.stat, entry);
        }
        Ok(Difference::None)
    }
}

/// Gives ids, and keeps nothing. Cutting a file reads nothing back.
struct OnlyHashing;

impl Source for OnlyHashing {
    fn object(&self, id: Id) -> Result<Object> {
        Err(Error::failed(format!("object {id} was not kept")))
    }
}

impl Sink for OnlyHashing {
    fn put(&self, kind: ObjectKind, payload: &[u8]) -> Result<Id> {
        Ok(kind.id_of(payload))
    }
}
