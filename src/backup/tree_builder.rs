//! Turning a survey into a stored tree, reading only what differs from the branch's head.
//!
//! Files are stored in the order of a sorted depth-first walk, which read-ahead depends on.

use std::ffi::OsStr;
use std::os::fd::BorrowedFd;

use rustix::fs::FileType;

use super::Problem;
use super::links::Links;
use super::opener::Opener;
use super::reader::{Failure, Reader, Reading};
use super::stat_cache::{Receipt, StatCache};
use super::survey::{Folder, Item, Shape};
use crate::error::{Context, Result};
use crate::object::{Content, DirRef, Entry, Name, Sink, Time, TreePath, with_stack};
use crate::progress::{Progress, Unit};

pub(super) struct TreeBuilder<'a, 's> {
    folders: &'a [Folder],
    sink: &'a dyn Sink,
    progress: &'a dyn Progress,
    cache: &'a mut StatCache<'s>,
    opener: Opener<'a>,
    reader: Reader<'a>,
    links: Links,
    problems: Vec<Problem>,
}

/// What was stored, and whether it can be trusted for as long as the survey finds the same.
#[derive(Clone)]
pub(super) struct Built<T> {
    pub stored: T,
    pub is_lasting: bool,
}

impl<'a, 's> TreeBuilder<'a, 's> {
    pub fn new(
        root: BorrowedFd<'a>,
        folders: &'a [Folder],
        sink: &'a dyn Sink,
        cache: &'a mut StatCache<'s>,
        progress: &'a dyn Progress,
    ) -> Self {
        let (opener, reader) = (Opener::new(root), Reader::new(sink, progress));
        let links = Links::new(folders);
        Self { folders, sink, progress, cache, opener, reader, links, problems: Vec::new() }
    }

    /// The root of the surveyed tree. `old` is the root directory of the head.
    pub fn build(mut self, old: DirRef) -> Result<(Entry, Vec<Problem>)> {
        // Only a first snapshot knows beforehand how much it will read.
        let total = (old.entries == 0).then(|| {
            let items = self.folders.iter().flat_map(|folder| &folder.items);
            items.map(Item::size).fold(0, u64::saturating_add)
        });
        self.progress.stage("Reading", Unit::Bytes, total);
        let path = TreePath::root();
        let reading = self.read(&path, ".".as_ref(), FileType::Directory);
        let reading = reading.map_err(|(Failure::Source(error) | Failure::Fatal(error))| error)?;
        self.problems.extend(reading.flaw.map(|error| Problem { path, error }));
        let content = Content::Dir(self.contents(0, old)?.stored);
        Ok((Entry { content, ..reading.entry }, self.problems))
    }

    fn contents(&mut self, index: usize, old: DirRef) -> Result<Built<DirRef>> {
        let folder = &self.folders[index];
        if self.is_unchanged(folder, old) {
            return Ok(Built { stored: old, is_lasting: true });
        }
        let before = old.entries(self.sink).collect::<Result<Vec<_>>>();
        let before = before.context(|| format!("cannot read {} in the last revision", folder.path));
        let mut before = before?.into_iter().peekable();
        let (mut edits, mut receipts) = (Vec::<(Name, Option<Entry>)>::new(), Vec::new());
        let mut is_lasting = true;
        for item in &folder.items {
            while let Some((gone, _)) = before.next_if(|(name, _)| *name < item.name) {
                edits.push((gone, None));
            }
            let old = before.next_if(|(name, _)| *name == item.name).map(|(_, entry)| entry);
            let built = self.entry(folder, item, old.as_ref())?;
            match built.as_ref().filter(|built| built.is_lasting) {
                Some(_) if !matches!(item.shape, Shape::Leaf { .. }) => {}
                Some(built) => receipts.push(Receipt::for_file(item.fingerprint, &built.stored)),
                None => is_lasting = false,
            }
            let new = built.map(|built| built.stored);
            edits.extend((new != old).then(|| (item.name.clone(), new)));
        }
        edits.extend(before.map(|(gone, _)| (gone, None)));
        let stored = if edits.is_empty() { old } else { old.edit(self.sink, edits)? };
        receipts.extend(is_lasting.then(|| Receipt::for_contents(folder, stored)));
        self.cache.record(&folder.path, receipts);
        Ok(Built { stored, is_lasting })
    }

    fn is_unchanged(&self, folder: &Folder, old: DirRef) -> bool {
        // A hard link depends on names elsewhere, so the way to one is always walked.
        !folder.has_shared_files
            && self.cache.receipts(&folder.path).contains(Receipt::for_contents(folder, old))
    }

    /// `None` if it could not be read.
    fn entry(
        &mut self,
        parent: &Folder,
        item: &Item,
        old: Option<&Entry>,
    ) -> Result<Option<Built<Entry>>> {
        match item.shape {
            Shape::Boundary => self.read_item(parent, item, FileType::Directory),
            Shape::Dir(index) => {
                let mut dir = match self.read_item(parent, item, FileType::Directory)? {
                    Some(dir) => dir,
                    // It has gone, but names in it may have been counted among a file's links.
                    None if self.folders[index].has_shared_files => {
                        let stored = Entry::new(Content::Dir(DirRef::empty()), 0o700, Time::now());
                        Built { stored, is_lasting: false }
                    }
                    None => return Ok(None),
                };
                let old = old.and_then(Entry::as_dir).unwrap_or_else(DirRef::empty);
                let contents = with_stack(|| self.contents(index, old))?;
                dir.stored.content = Content::Dir(contents.stored);
                dir.is_lasting &= contents.is_lasting;
                Ok(Some(dir))
            }
            Shape::Leaf { kind, .. } => {
                if let Some(built) = self.links.built(item) {
                    return Ok(Some(built));
                }
                let built = self.leaf(parent, item, kind, old)?;
                Ok(self.links.join(item, built, old))
            }
        }
    }

    fn leaf(
        &mut self,
        parent: &Folder,
        item: &Item,
        kind: FileType,
        old: Option<&Entry>,
    ) -> Result<Option<Built<Entry>>> {
        let receipts = self.cache.receipts(&parent.path);
        match old.filter(|old| receipts.contains(Receipt::for_file(item.fingerprint, old))) {
            Some(old) => {
                Ok(Some(Built { stored: Entry { link: None, ..old.clone() }, is_lasting: true }))
            }
            None => self.read_item(parent, item, kind),
        }
    }

    fn read_item(
        &mut self,
        parent: &Folder,
        item: &Item,
        kind: FileType,
    ) -> Result<Option<Built<Entry>>> {
        let path = || parent.path.join(&item.name);
        let reading = self.read(&parent.path, item.name.as_os_str(), kind).and_then(|reading| {
            // The other names must not be given the content of a file that took this one's place.
            match item.shape {
                Shape::Leaf { shared: Some(inode), .. } if inode != reading.stat.inode() => {
                    Err(Failure::replaced())
                }
                _ => Ok(reading),
            }
        });
        match reading {
            Ok(Reading { entry, stat, is_settled, flaw }) => {
                let is_lasting =
                    is_settled && flaw.is_none() && stat.fingerprint() == item.fingerprint;
                self.problems.extend(flaw.map(|error| Problem { path: path(), error }));
                Ok(Some(Built { stored: entry, is_lasting }))
            }
            Err(Failure::Source(error)) => {
                self.problems.push(Problem { path: path(), error });
                Ok(None)
            }
            Err(Failure::Fatal(error)) => Err(error.during(format!("cannot store {}", path()))),
        }
    }

    fn read(&mut self, dir: &TreePath, name: &OsStr, kind: FileType) -> Result<Reading, Failure> {
        self.reader.read(self.opener.dir(dir).map_err(Failure::Source)?, name, kind)
    }
}
