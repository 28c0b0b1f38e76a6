//! Listing a whole source tree with its metadata, one level at a time and on all cores.
//!
//! Only directories are opened. What cannot be listed becomes a problem, and the scan goes on.

use std::num::NonZero;
use std::os::fd::{AsFd, BorrowedFd};
use std::thread;

use rayon::ThreadPoolBuilder;
use rayon::prelude::*;
use rustix::fs::{FileType, RawDir};
use twox_hash::XxHash3_64;

use super::held_file::HeldFile;
use super::opener::DirOpener;
use super::problem::Problem;
use super::selection::SourceSelection;
use super::stat::{FileStat, InodeId, StatFingerprint};
use crate::error::{Error, Result};
use crate::lock::Mutex;
use crate::object::{Encoder, Name, TreePath};
use crate::progress::{Progress, Unit};

const MAX_DEPTH: usize = 4096;
/// Each thread holds some descriptors, and more threads than this only contend in the kernel.
const MAX_THREADS: usize = 12;
/// The fewest names of one directory that are worth giving to another thread.
const NAMES_PER_TASK: usize = 256;
const LISTING_BUFFER_BYTES: usize = 32 << 10;

pub(super) struct SourceScan {
    /// The root is first, and each directory comes before those that it holds.
    pub dirs: Vec<ScannedDir>,
    pub problems: Vec<Problem>,
}

pub(super) struct ScannedDir {
    pub path: TreePath,
    /// In the order of their names.
    pub entries: Vec<ScannedEntry>,
    /// Covers the name and fingerprint of everything at any depth below.
    pub contents: StatFingerprint,
    /// Whether any file at any depth below has other names.
    pub has_hard_links: bool,
}

pub(super) struct ScannedEntry {
    pub name: Name,
    pub fingerprint: StatFingerprint,
    pub kind: ScannedKind,
}

pub(super) enum ScannedKind {
    /// `index` is its place in [`SourceScan::dirs`].
    Dir { index: usize },
    /// A directory on another filesystem, which is kept but not entered.
    MountPoint,
    /// Anything else. `hard_link` is set if it has other names, which may be outside the tree.
    Leaf { file_type: FileType, size: u64, hard_link: Option<InodeId> },
}

impl ScannedEntry {
    /// In bytes, and 0 for a directory.
    pub fn size(&self) -> u64 {
        if let ScannedKind::Leaf { size, .. } = self.kind { size } else { 0 }
    }

    /// Its inode, if that has other names.
    pub fn hard_link(&self) -> Option<InodeId> {
        if let ScannedKind::Leaf { hard_link, .. } = self.kind { hard_link } else { None }
    }
}

/// Scans what `selection` takes of the tree at `root`, less the directory `repository`.
pub(super) fn scan_source(
    root: BorrowedFd,
    repository: InodeId,
    selection: &SourceSelection,
    progress: &dyn Progress,
) -> Result<SourceScan> {
    progress.stage("Scanning", Unit::Items, None);
    let scanner = SourceScanner {
        root,
        root_device: FileStat::of(root)?.inode().device,
        repository,
        selection,
        progress,
        idle_openers: Mutex::default(),
        problems: Mutex::default(),
    };
    // Not the global pool, whose threads a slow disk would keep from other commands. If the number
    // of cores is unknown, one thread does the same job.
    let threads = thread::available_parallelism().map_or(1, NonZero::get).min(MAX_THREADS);
    let pool = ThreadPoolBuilder::new().num_threads(threads).build().map_err(Error::failed)?;
    let mut dirs = pool.install(|| scanner.scan_all())?;
    drop(pool);
    // Backwards, so that each directory's children are summed up before it is.
    for index in (0..dirs.len()).rev() {
        dirs[index].contents = fingerprint_contents(&dirs[index].entries, &dirs);
        dirs[index].has_hard_links = any_hard_links(&dirs[index].entries, &dirs);
    }
    Ok(SourceScan { dirs, problems: scanner.problems.into_inner() })
}

/// Shared by the threads of a scan. Its locks are held only to push or pop.
struct SourceScanner<'a> {
    root: BorrowedFd<'a>,
    root_device: u64,
    repository: InodeId,
    selection: &'a SourceSelection,
    progress: &'a dyn Progress,
    /// A thread takes one for each directory, so there are never more of them than threads.
    idle_openers: Mutex<Vec<DirOpener<'a>>>,
    problems: Mutex<Vec<Problem>>,
}

/// A name as its directory lists it.
struct ListedName {
    name: Name,
    /// `Unknown` on some filesystems, and out of date if the name has been replaced since.
    file_type: FileType,
}

impl SourceScanner<'_> {
    /// Scans breadth first. Each directory's `contents` and `has_hard_links` are still to be set.
    fn scan_all(&self) -> Result<Vec<ScannedDir>> {
        let mut dirs = Vec::new();
        let mut paths = vec![TreePath::root()];
        let mut depth = 0;
        while !paths.is_empty() {
            let level = paths.into_par_iter().map(|path| self.scan_dir(path, depth));
            let mut level = level.collect::<Result<Vec<_>>>()?;
            let next_level_start = dirs.len() + level.len();
            paths = number_subdirs(&mut level, next_level_start);
            dirs.append(&mut level);
            depth += 1;
        }
        Ok(dirs)
    }

    /// A directory that cannot be listed is kept as an empty one, unless it is the root.
    fn scan_dir(&self, path: TreePath, depth: usize) -> Result<ScannedDir> {
        let entries = match self.scan_entries(&path, depth) {
            Ok(entries) => entries,
            Err(error) if path.is_root() => return Err(error),
            Err(error) => {
                self.note_problem(path.clone(), error.during("cannot list it"));
                Vec::new()
            }
        };
        self.progress.advance(entries.len() as u64)?;
        Ok(ScannedDir { path, entries, contents: StatFingerprint(0), has_hard_links: false })
    }

    fn scan_entries(&self, path: &TreePath, depth: usize) -> Result<Vec<ScannedEntry>> {
        if depth > MAX_DEPTH {
            return Err(Error::failed(format!("it is more than {MAX_DEPTH} levels deep")));
        }
        let dir = self.open_dir(path)?;
        let scan_or_note = |listed: ListedName| match self.scan_entry(dir.as_fd(), path, &listed) {
            Ok(entry) => entry,
            Err(error) => {
                self.note_problem(path.join(&listed.name), error);
                None
            }
        };
        let names = list_sorted(&dir)?;
        Ok(names.into_par_iter().with_min_len(NAMES_PER_TASK).filter_map(scan_or_note).collect())
    }

    fn open_dir(&self, path: &TreePath) -> Result<HeldFile> {
        let idle = self.idle_openers.lock().pop();
        let mut opener = idle.unwrap_or_else(|| DirOpener::new(self.root));
        let dir = opener.dir(path).and_then(|dir| HeldFile::open(dir, ".".as_ref()));
        self.idle_openers.lock().push(opener);
        dir
    }

    /// `None` if it is left out.
    fn scan_entry(
        &self,
        dir: BorrowedFd,
        parent: &TreePath,
        listed: &ListedName,
    ) -> Result<Option<ScannedEntry>> {
        let name = &listed.name;
        // What is left out is not even given to `stat` if that can be helped: it may be a dead
        // mount, or one that this very process serves.
        let is_type_known = listed.file_type != FileType::Unknown;
        if is_type_known && self.is_excluded(parent, name, listed.file_type) {
            return Ok(None);
        }
        if self.is_own_mount(dir, listed)? {
            return Ok(None);
        }
        let stat = FileStat::at(dir, name.as_os_str())?;
        let file_type = stat.kind();
        let inode = stat.inode();
        if inode == self.repository {
            return Ok(None);
        }
        if file_type != listed.file_type && self.is_excluded(parent, name, file_type) {
            return Ok(None);
        }
        let kind = if file_type != FileType::Directory {
            let hard_link = stat.has_other_names().then_some(inode);
            ScannedKind::Leaf { file_type, size: stat.size(), hard_link }
        } else if self.selection.one_file_system && inode.device != self.root_device {
            ScannedKind::MountPoint
        } else {
            // `number_subdirs` sets the index, once the whole level is known.
            ScannedKind::Dir { index: 0 }
        };
        Ok(Some(ScannedEntry { name: name.clone(), fingerprint: stat.fingerprint(), kind }))
    }

    fn is_excluded(&self, parent: &TreePath, name: &Name, file_type: FileType) -> bool {
        let rules = &self.selection.rules;
        // With no rules, the path is not even built.
        !rules.is_empty() && rules.ignores(&parent.join(name), file_type == FileType::Directory)
    }

    fn is_own_mount(&self, dir: BorrowedFd, listed: &ListedName) -> Result<bool> {
        let own_mounts = &self.selection.own_mounts;
        let may_be_dir = matches!(listed.file_type, FileType::Directory | FileType::Unknown);
        if own_mounts.is_empty() || !may_be_dir {
            return Ok(false);
        }
        Ok(own_mounts.contains(&FileStat::device_at(dir, listed.name.as_os_str())?))
    }

    fn note_problem(&self, path: TreePath, error: Error) {
        self.problems.lock().push(Problem { path, error });
    }
}

/// The names in a directory, each once and in order.
fn list_sorted(dir: &HeldFile) -> Result<Vec<ListedName>> {
    let mut buffer = Vec::with_capacity(LISTING_BUFFER_BYTES);
    let mut listing = RawDir::new(dir, buffer.spare_capacity_mut());
    let mut names = Vec::new();
    while let Some(entry) = listing.next().transpose()? {
        let name = entry.file_name().to_bytes();
        if !matches!(name, b"." | b"..") {
            names.push(ListedName { name: Name::new(name)?, file_type: entry.file_type() });
        }
    }
    names.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    // A name may be listed twice if the directory changes meanwhile.
    names.dedup_by(|a, b| a.name == b.name);
    Ok(names)
}

/// Gives the subdirectories of one level the indexes from `first` on, and returns their paths.
fn number_subdirs(level: &mut [ScannedDir], first: usize) -> Vec<TreePath> {
    let mut paths = Vec::new();
    for dir in level {
        for entry in &mut dir.entries {
            if let ScannedKind::Dir { index } = &mut entry.kind {
                *index = first + paths.len();
                paths.push(dir.path.join(&entry.name));
            }
        }
    }
    paths
}

fn fingerprint_contents(entries: &[ScannedEntry], dirs: &[ScannedDir]) -> StatFingerprint {
    let mut all = Encoder::default();
    for entry in entries {
        let StatFingerprint(own) = entry.fingerprint;
        let StatFingerprint(below) = match entry.kind {
            ScannedKind::Dir { index } => dirs[index].contents,
            _ => StatFingerprint(0),
        };
        all.bytes(entry.name.as_bytes()).raw(&own.to_le_bytes()).uint(below);
    }
    StatFingerprint(XxHash3_64::oneshot(&all.0))
}

fn any_hard_links(entries: &[ScannedEntry], dirs: &[ScannedDir]) -> bool {
    entries.iter().any(|entry| match entry.kind {
        ScannedKind::Dir { index } => dirs[index].has_hard_links,
        _ => entry.hard_link().is_some(),
    })
}
