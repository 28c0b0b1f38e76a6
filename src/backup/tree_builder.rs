//! Turning a scan into a stored tree, reading only what differs from the branch's head.
//!
//! Files are stored in the order of a sorted depth-first walk, which read-ahead depends on.

use std::ffi::OsStr;
use std::os::fd::BorrowedFd;

use rustix::fs::FileType;

use super::built::Built;
use super::hard_links::SourceHardLinks;
use super::opener::DirOpener;
use super::problem::Problem;
use super::reader::{FileReading, ReadFailure, SourceReader};
use super::scan::{ScannedDir, ScannedEntry, ScannedKind};
use super::stat_cache::{StatCache, StatDigest};
use crate::error::{Context, Result};
use crate::object::{Content, DirRef, Entry, Sink, Time, TreePath, with_stack};
use crate::progress::{Progress, Unit};

/// The permissions of a directory that is kept although its own could not be read.
const STAND_IN_DIR_MODE: u16 = 0o700;

pub(super) struct TreeBuilder<'a, 's> {
    /// The directories of the scan, the root first.
    dirs: &'a [ScannedDir],
    sink: &'a dyn Sink,
    progress: &'a dyn Progress,
    cache: &'a mut StatCache<'s>,
    opener: DirOpener<'a>,
    reader: SourceReader<'a>,
    hard_links: SourceHardLinks,
    problems: Vec<Problem>,
}

impl<'a, 's> TreeBuilder<'a, 's> {
    pub fn new(
        root: BorrowedFd<'a>,
        dirs: &'a [ScannedDir],
        sink: &'a dyn Sink,
        cache: &'a mut StatCache<'s>,
        progress: &'a dyn Progress,
    ) -> Self {
        Self {
            dirs,
            sink,
            progress,
            cache,
            opener: DirOpener::new(root),
            reader: SourceReader::new(sink, progress),
            hard_links: SourceHardLinks::new(dirs),
            problems: Vec::new(),
        }
    }

    /// Stores the scanned tree, and returns its root. `old` is the root directory of the head.
    pub fn build(mut self, old: DirRef) -> Result<(Entry, Vec<Problem>)> {
        // Only a first snapshot knows beforehand how much it will read.
        let total_bytes = (old.entries == 0).then(|| self.scanned_bytes());
        self.progress.stage("Reading", Unit::Bytes, total_bytes);
        let path = TreePath::root();
        let reading = self.read(&path, ".".as_ref(), FileType::Directory);
        // Without the root there is nothing to go on with.
        let reading = reading.map_err(ReadFailure::into_error)?;
        if let Some(error) = reading.flaw {
            self.problems.push(Problem { path, error });
        }
        let contents = self.build_contents(&self.dirs[0], old)?;
        Ok((Entry { content: Content::Dir(contents.stored), ..reading.entry }, self.problems))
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
            ScannedKind::MountPoint => self.read_entry(parent, scanned, FileType::Directory),
            ScannedKind::Dir { index } => self.build_dir(parent, scanned, &self.dirs[index], old),
            ScannedKind::Leaf { file_type, .. } => self.build_leaf(parent, scanned, file_type, old),
        }
    }

    fn build_dir(
        &mut self,
        parent: &ScannedDir,
        scanned: &ScannedEntry,
        dir: &ScannedDir,
        old: Option<&Entry>,
    ) -> Result<Option<Built<Entry>>> {
        let mut built = match self.read_entry(parent, scanned, FileType::Directory)? {
            Some(built) => built,
            // It has gone, but names in it may have been counted among a file's links.
            None if dir.has_hard_links => {
                let empty = Content::Dir(DirRef::empty());
                let stored = Entry::new(empty, STAND_IN_DIR_MODE, Time::now());
                Built { stored, is_cacheable: false }
            }
            None => return Ok(None),
        };
        let old = old.and_then(Entry::as_dir).unwrap_or_else(DirRef::empty);
        let contents = with_stack(|| self.build_contents(dir, old))?;
        built.stored.content = Content::Dir(contents.stored);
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
            built = self.read_entry(parent, scanned, file_type)?;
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
        let reading = self.read(&parent.path, scanned.name.as_os_str(), file_type);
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

    fn read(
        &mut self,
        dir: &TreePath,
        name: &OsStr,
        file_type: FileType,
    ) -> Result<FileReading, ReadFailure> {
        let dir = self.opener.dir(dir).map_err(ReadFailure::Source)?;
        self.reader.read(dir, name, file_type)
    }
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
