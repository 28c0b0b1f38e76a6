//! Turning a scan into a stored tree, reading only what differs from the branch's head.
//!
//! Files are stored in the order of a sorted depth-first walk, which read-ahead depends on.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::FileType;

use super::built::Built;
use super::hard_links::SourceHardLinks;
use super::imported::{CheckoutHabits, SinceImport};
use super::opener::DirOpener;
use super::problem::Problem;
use super::reader::{FileReading, ReadFailure, SourceReader};
use super::scan::{ScannedDir, ScannedEntry, ScannedKind};
use super::sources::{Anchor, SourceNo, Sources};
use super::stat::FileStat;
use super::stat_cache::{StatCache, StatDigest};
use crate::error::{Context, Error, Result};
use crate::object::{Attrs, Content, DirRef, Entry, Sink, Time, TreePath, Xattrs, with_stack};
use crate::progress::{Progress, Unit};

/// The permissions of a directory that is kept although its own could not be read.
const STAND_IN_DIR_MODE: u16 = 0o700;

/// Those of one that has none of its own.
const PLAIN_DIR_MODE: u16 = 0o755;

/// The file that comes from a pipe.
pub(crate) struct Stream<'a> {
    pub attrs: Attrs,
    /// It must fail, and not just end, if its writer has.
    pub reader: Box<dyn Read + 'a>,
}

pub(super) struct BuiltTree {
    pub root: Entry,
    pub problems: Vec<Problem>,
    pub bytes_read: u64,
}

pub(super) struct TreeBuilder<'a, 's> {
    sources: &'a Sources,
    stream: Option<Stream<'a>>,
    /// The directories of the scan, the root first.
    dirs: &'a [ScannedDir],
    sink: &'a dyn Sink,
    progress: &'a dyn Progress,
    cache: &'a mut StatCache<'s>,
    /// By source.
    openers: Vec<DirOpener<'a>>,
    reader: SourceReader<'a>,
    hard_links: SourceHardLinks,
    problems: Vec<Problem>,
    /// Set if the head stems from an import.
    checkout: Option<CheckoutHabits>,
}

impl<'a, 's> TreeBuilder<'a, 's> {
    pub fn new(
        sources: &'a Sources,
        stream: Option<Stream<'a>>,
        dirs: &'a [ScannedDir],
        sink: &'a dyn Sink,
        cache: &'a mut StatCache<'s>,
        progress: &'a dyn Progress,
    ) -> Self {
        Self {
            sources,
            stream,
            dirs,
            sink,
            progress,
            cache,
            openers: sources.dirs.iter().map(|dir| DirOpener::new(dir.file.as_fd())).collect(),
            reader: SourceReader::new(sink, progress),
            hard_links: SourceHardLinks::new(dirs),
            problems: Vec::new(),
            checkout: None,
        }
    }

    /// Stores the scanned tree. `old` is the root of the head.
    pub fn build(mut self, old: &Entry, since_import: Option<SinceImport>) -> Result<BuiltTree> {
        let old_dir = old.as_dir().unwrap_or_else(DirRef::empty);
        // Only a first snapshot knows beforehand how much it will read.
        let total_bytes =
            (old_dir.entries == 0 && self.stream.is_none()).then(|| self.scanned_bytes());
        self.progress.stage("Reading", Unit::Bytes, total_bytes);
        let mut root = match self.sources.root {
            Anchor::Dir(source) => {
                // Without the root there is nothing to go on with.
                let reading = self.read_top(source).map_err(ReadFailure::into_error)?;
                if let Some(error) = reading.flaw {
                    self.problems.push(Problem { path: TreePath::root(), error });
                }
                reading.entry
            }
            _ => self.way_entry(None, Some(old).filter(|_| old_dir.entries > 0)),
        };
        self.checkout = since_import.map(|since| CheckoutHabits::of(root.attrs.mode, since));
        root.content = Content::Dir(self.build_contents(&self.dirs[0], old_dir)?.stored);
        let root = self.settle(root, Some(old));
        Ok(BuiltTree { root, problems: self.problems, bytes_read: self.reader.bytes_read })
    }

    fn settle(&self, new: Entry, old: Option<&Entry>) -> Entry {
        match self.checkout {
            Some(habits) => habits.settle(new, old),
            None => new,
        }
    }

    fn scanned_bytes(&self) -> u64 {
        let entries = self.dirs.iter().flat_map(|dir| &dir.entries);
        entries.map(ScannedEntry::size).fold(0, u64::saturating_add)
    }

    /// Stores what `dir` holds, by editing `old`, which the head has at the same path.
    fn build_contents(&mut self, dir: &ScannedDir, old: DirRef) -> Result<Built<DirRef>> {
        if self.is_unchanged(dir, old) {
            return Ok(Built { stored: old, is_cacheable: true });
        }
        let old_entries: Result<Vec<_>> = old.entries(self.sink).collect();
        let old_entries =
            old_entries.context(|| format!("cannot read {} in the last revision", dir.path))?;

        // Both sides are sorted by name, so one pass compares them and sorts the edits.
        let mut old_entries = old_entries.into_iter().peekable();
        let mut edits = Vec::new();
        let mut digests = Vec::new();
        let mut is_cacheable = true;
        for scanned in &dir.entries {
            while let Some((removed, _)) = old_entries.next_if(|(name, _)| *name < scanned.name) {
                edits.push((removed, None));
            }
            let old_entry = old_entries.next_if(|(name, _)| *name == scanned.name);
            let old_entry = old_entry.map(|(_, entry)| entry);
            let built = self.build_entry(dir, scanned, old_entry.as_ref())?;
            match &built {
                Some(built) if built.is_cacheable => {
                    // A subdirectory has a row of its own.
                    if matches!(scanned.kind, ScannedKind::Leaf { .. }) {
                        digests.push(StatDigest::of_file(scanned.fingerprint, &built.stored));
                    }
                }
                // The next snapshot must come back to it, so no directory above is vouched for.
                _ => is_cacheable = false,
            }
            let new_entry = built.map(|built| built.stored);
            if new_entry != old_entry {
                edits.push((scanned.name.clone(), new_entry));
            }
        }
        for (removed, _) in old_entries {
            edits.push((removed, None));
        }

        let stored = if edits.is_empty() { old } else { old.edit(self.sink, edits)? };
        if is_cacheable {
            digests.push(StatDigest::of_contents(dir, stored));
        }
        self.cache.record(&dir.path, digests);
        Ok(Built { stored, is_cacheable })
    }

    /// Whether the stat cache vouches that `old` is all that lies below `dir`.
    fn is_unchanged(&self, dir: &ScannedDir, old: DirRef) -> bool {
        // A hard link depends on names elsewhere, so the way to one is always walked.
        !dir.has_hard_links
            && self.cache.digests(&dir.path).contains(StatDigest::of_contents(dir, old))
    }

    /// `None` if it could not be read. `old` is the head's entry at the same path.
    fn build_entry(
        &mut self,
        parent: &ScannedDir,
        scanned: &ScannedEntry,
        old: Option<&Entry>,
    ) -> Result<Option<Built<Entry>>> {
        match scanned.kind {
            ScannedKind::MountPoint => Ok(Some(self.build_mount_point(parent, scanned, old))),
            ScannedKind::Stream => self.build_stream(old),
            ScannedKind::Dir { index, .. } => {
                self.build_dir(parent, scanned, &self.dirs[index], old)
            }
            ScannedKind::Leaf { file_type, .. } => self.build_leaf(parent, scanned, file_type, old),
        }
    }

    /// The other filesystem is not asked for anything. What the head has at that path stays, so that
    /// its comings and goings make no revisions.
    fn build_mount_point(
        &mut self,
        parent: &ScannedDir,
        scanned: &ScannedEntry,
        old: Option<&Entry>,
    ) -> Built<Entry> {
        let mut stored = plain_dir();
        if let Some(old) = old.filter(|old| old.as_dir().is_some()) {
            stored.attrs = old.attrs.clone();
        } else if let Ok(stat) = open_dir(self.sources, &mut self.openers, parent)
            .and_then(|dir| FileStat::cached_at(dir, scanned.name.as_os_str()))
        {
            // A FUSE mount that nobody has looked at has no mode yet.
            let cached = Some(stat.attrs(Xattrs::default())).filter(|attrs| attrs.mode != 0);
            stored.attrs = cached.unwrap_or(stored.attrs);
        }
        Built { stored, is_cacheable: true }
    }

    fn build_stream(&mut self, old: Option<&Entry>) -> Result<Option<Built<Entry>>> {
        let Some(Stream { attrs, mut reader }) = self.stream.take() else { return Ok(None) };
        let content = Content::File(self.reader.read_stream(&mut *reader)?);
        // The same bytes keep their time, and so make no revision.
        let attrs = old.filter(|old| old.content == content).map_or(attrs, |old| old.attrs.clone());
        Ok(Some(Built { stored: Entry { attrs, content, link: None }, is_cacheable: false }))
    }

    /// A directory above a source keeps its first mtime, which files that are no source would move.
    fn way_entry(&mut self, real: Option<&File>, old: Option<&Entry>) -> Entry {
        let reading = real
            .and_then(|dir| self.reader.read(dir.as_fd(), ".".as_ref(), FileType::Directory).ok());
        let mut entry = reading.map_or_else(plain_dir, |reading| reading.entry);
        if let Some(old) = old.filter(|old| old.as_dir().is_some()) {
            entry.attrs.mtime = old.attrs.mtime;
        }
        entry
    }

    fn build_dir(
        &mut self,
        parent: &ScannedDir,
        scanned: &ScannedEntry,
        dir: &ScannedDir,
        old: Option<&Entry>,
    ) -> Result<Option<Built<Entry>>> {
        let own = match self.sources.anchor(&parent.path, &scanned.name) {
            Some(Anchor::Way(real)) if dir.source.is_none() => {
                Some(Built { stored: self.way_entry(real.as_ref(), old), is_cacheable: true })
            }
            _ => self.read_entry(parent, scanned, FileType::Directory)?,
        };
        let mut built = match own {
            Some(built) => built,
            // It has gone, but names in it may have been counted among a file's links.
            None if dir.has_hard_links => {
                let empty = Content::Dir(DirRef::empty());
                let stored = Entry::new(empty, STAND_IN_DIR_MODE, Time::now());
                Built { stored, is_cacheable: false }
            }
            None => return Ok(None),
        };
        let old_dir = old.and_then(Entry::as_dir).unwrap_or_else(DirRef::empty);
        let contents = with_stack(|| self.build_contents(dir, old_dir))?;
        built.stored.content = Content::Dir(contents.stored);
        built.stored = self.settle(built.stored, old);
        built.is_cacheable &= contents.is_cacheable;
        Ok(Some(built))
    }

    fn build_leaf(
        &mut self,
        parent: &ScannedDir,
        scanned: &ScannedEntry,
        file_type: FileType,
        old: Option<&Entry>,
    ) -> Result<Option<Built<Entry>>> {
        if let Some(built) = self.hard_links.already_built(scanned) {
            return Ok(Some(built));
        }
        let mut built = self.reuse_unchanged(parent, scanned, old);
        if built.is_none() {
            let read = self.read_entry(parent, scanned, file_type)?;
            built = read.map(|read| Built { stored: self.settle(read.stored, old), ..read });
        }
        match &mut built {
            Some(built) => self.hard_links.link_first_name(scanned, built, old),
            None => self.hard_links.note_failed(scanned),
        }
        Ok(built)
    }

    /// The head's entry, less any link, if the stat cache vouches that the file still has it.
    fn reuse_unchanged(
        &self,
        parent: &ScannedDir,
        scanned: &ScannedEntry,
        old: Option<&Entry>,
    ) -> Option<Built<Entry>> {
        let old = old?;
        // A file that has changed has another ctime, and so another digest. A head that has moved
        // to other content gives another digest too, so a stale row cannot bring back old data.
        let digest = StatDigest::of_file(scanned.fingerprint, old);
        if !self.cache.digests(&parent.path).contains(digest) {
            return None;
        }
        Some(Built { stored: Entry { link: None, ..old.clone() }, is_cacheable: true })
    }

    /// Reads an entry from the source. If that cannot be done, notes why and returns `None`.
    fn read_entry(
        &mut self,
        parent: &ScannedDir,
        scanned: &ScannedEntry,
        file_type: FileType,
    ) -> Result<Option<Built<Entry>>> {
        let path = || parent.path.join(&scanned.name);
        // A source that was named must be in the revision.
        let as_fatal = |failure: ReadFailure| ReadFailure::Fatal(failure.into_error());
        let reading = match self.sources.anchor(&parent.path, &scanned.name) {
            Some(Anchor::Dir(source)) => self.read_top(*source).map_err(as_fatal),
            Some(Anchor::File(file)) => self.reader.read_regular(file).map_err(as_fatal),
            _ => open_dir(self.sources, &mut self.openers, parent)
                .map_err(ReadFailure::Source)
                .and_then(|dir| self.reader.read(dir, scanned.name.as_os_str(), file_type)),
        };
        let reading = match reading.and_then(|reading| require_same_inode(scanned, reading)) {
            Ok(reading) => reading,
            Err(ReadFailure::Source(error)) => {
                self.problems.push(Problem { path: path(), error });
                return Ok(None);
            }
            Err(ReadFailure::Fatal(error)) => {
                return Err(error.during(format!("cannot store {}", path())));
            }
        };
        // The digest pairs the scan's fingerprint with this entry. So that it can never vouch for a
        // changed file, it is kept only if that very state was read, whole, and if any later change
        // must alter the fingerprint.
        let is_cacheable = !reading.is_racy
            && reading.flaw.is_none()
            && reading.stat.fingerprint() == scanned.fingerprint;
        if let Some(error) = reading.flaw {
            self.problems.push(Problem { path: path(), error });
        }
        Ok(Some(Built { stored: reading.entry, is_cacheable }))
    }

    fn read_top(&mut self, source: SourceNo) -> Result<FileReading, ReadFailure> {
        self.reader.read(
            self.sources.dirs[source.0].file.as_fd(),
            ".".as_ref(),
            FileType::Directory,
        )
    }
}

fn plain_dir() -> Entry {
    Entry::new(Content::Dir(DirRef::empty()), PLAIN_DIR_MODE, Time::now())
}

fn open_dir<'o>(
    sources: &Sources,
    openers: &'o mut [DirOpener],
    dir: &ScannedDir,
) -> Result<BorrowedFd<'o>> {
    let source = dir.source.ok_or_else(|| Error::failed("it is in no source"))?;
    openers[source.0].dir(&dir.path.strip_prefix(&sources.dirs[source.0].place).unwrap_or_default())
}

/// A hard link's other names must not get the content of a file that took this one's place.
fn require_same_inode(
    scanned: &ScannedEntry,
    reading: FileReading,
) -> Result<FileReading, ReadFailure> {
    match scanned.hard_link() {
        Some(inode) if inode != reading.stat.inode() => Err(ReadFailure::replaced()),
        _ => Ok(reading),
    }
}
