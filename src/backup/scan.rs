//! Listing all of the sources with their metadata, one level at a time and on all cores.
//!
//! Only directories are opened. What cannot be listed becomes a problem, and the scan goes on.

use std::num::NonZero;
use std::os::fd::{AsFd, BorrowedFd};
use std::thread;

use rayon::ThreadPoolBuilder;
use rayon::prelude::*;
use rustix::fs::FileType;
use twox_hash::XxHash3_64;

use super::held_file::HeldFile;
use super::listing::{ListedName, list_sorted};
use super::opener::DirOpener;
use super::problem::Problem;
use super::selection::SourceSelection;
use super::sources::{Anchor, SourceNo, Sources};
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

pub(super) struct SourceScan {
    /// The root is first, and each directory comes before those that it holds.
    pub dirs: Vec<ScannedDir>,
    pub problems: Vec<Problem>,
}

pub(super) struct ScannedDir {
    /// In the revision.
    pub path: TreePath,
    /// The source that it is listed from. One that only leads to sources has none.
    pub source: Option<SourceNo>,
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
    Dir { index: usize, source: Option<SourceNo> },
    /// A directory on another filesystem, which is kept but not entered.
    MountPoint,
    /// The file that comes from a pipe.
    Stream,
    /// Anything else. `hard_link` is set if it has other names, which may be outside the tree.
    Leaf { file_type: FileType, size: u64, hard_link: Option<InodeId> },
}

impl SourceScan {
    /// The directories on other filesystems, in order.
    pub fn mount_points(&self) -> Vec<TreePath> {
        let mut paths = Vec::new();
        for dir in &self.dirs {
            let points = dir.entries.iter().filter(|it| matches!(it.kind, ScannedKind::MountPoint));
            paths.extend(points.map(|entry| dir.path.join(&entry.name)));
        }
        paths.sort();
        paths
    }
}

impl ScannedEntry {
    /// One whose metadata is not looked at.
    fn without_stat(name: &Name, kind: ScannedKind) -> Self {
        Self { name: name.clone(), fingerprint: StatFingerprint(0), kind }
    }

    /// `source` is what a directory is listed from.
    fn new(name: &Name, stat: &FileStat, source: Option<SourceNo>) -> Self {
        let kind = match stat.kind() {
            // `number_subdirs` sets the index, once the whole level is known.
            FileType::Directory => ScannedKind::Dir { index: 0, source },
            file_type => {
                let hard_link = stat.has_other_names().then_some(stat.inode());
                ScannedKind::Leaf { file_type, size: stat.size(), hard_link }
            }
        };
        Self { name: name.clone(), fingerprint: stat.fingerprint(), kind }
    }

    /// In bytes, and 0 for a directory.
    pub fn size(&self) -> u64 {
        if let ScannedKind::Leaf { size, .. } = self.kind { size } else { 0 }
    }

    /// Its inode, if that has other names.
    pub fn hard_link(&self) -> Option<InodeId> {
        if let ScannedKind::Leaf { hard_link, .. } = self.kind { hard_link } else { None }
    }
}

/// Scans what `selection` takes of `sources`, less the directory `repository`.
pub(super) fn scan_sources(
    sources: &Sources,
    repository: InodeId,
    selection: &SourceSelection,
    progress: &dyn Progress,
) -> Result<SourceScan> {
    progress.stage("Scanning", Unit::Items, None);
    let scanner = SourceScanner {
        sources,
        repository,
        selection,
        progress,
        idle_openers: sources.dirs.iter().map(|_| Mutex::default()).collect(),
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
    sources: &'a Sources,
    repository: InodeId,
    selection: &'a SourceSelection,
    progress: &'a dyn Progress,
    /// By source. A thread takes one for each directory, so there are never more of them than threads.
    idle_openers: Vec<Mutex<Vec<DirOpener<'a>>>>,
    problems: Mutex<Vec<Problem>>,
}

/// A directory that is still to be scanned.
struct PendingDir {
    path: TreePath,
    source: Option<SourceNo>,
}

/// A directory of a source that is being listed.
struct OpenDir<'d> {
    fd: BorrowedFd<'d>,
    source: SourceNo,
    /// From the top of that source.
    path: TreePath,
}

impl SourceScanner<'_> {
    /// Scans breadth first. Each directory's `contents` and `has_hard_links` are still to be set.
    fn scan_all(&self) -> Result<Vec<ScannedDir>> {
        let mut dirs = Vec::new();
        let source = if let Anchor::Dir(source) = self.sources.root { Some(source) } else { None };
        let mut pending = vec![PendingDir { path: TreePath::root(), source }];
        let mut depth = 0;
        while !pending.is_empty() {
            let level = pending.into_par_iter().map(|dir| self.scan_dir(dir, depth));
            let mut level = level.collect::<Result<Vec<_>>>()?;
            let next_level_start = dirs.len() + level.len();
            pending = number_subdirs(&mut level, next_level_start);
            dirs.append(&mut level);
            depth += 1;
        }
        Ok(dirs)
    }

    /// A directory that cannot be listed is kept as an empty one, unless it is the top of a source.
    fn scan_dir(
        &self,
        PendingDir { path, source }: PendingDir,
        depth: usize,
    ) -> Result<ScannedDir> {
        let mut entries = Vec::new();
        if let Some(source) = source {
            let top = &self.sources.dirs[source.0];
            match self.scan_entries(&path, source, depth) {
                Ok(listed) => entries = listed,
                Err(error) if path == top.place => {
                    return Err(error.during(format!("cannot list {}", top.path.display())));
                }
                Err(error) => self.note_problem(path.clone(), error.during("cannot list it")),
            }
        }
        for (name, anchor) in self.sources.anchors_in(&path) {
            self.add_anchor(&mut entries, name, anchor)?;
        }
        self.progress.advance(entries.len() as u64)?;
        Ok(ScannedDir {
            path,
            source,
            entries,
            contents: StatFingerprint(0),
            has_hard_links: false,
        })
    }

    /// A source inside another is taken even if that one leaves it out, or the way to it.
    fn add_anchor(
        &self,
        entries: &mut Vec<ScannedEntry>,
        name: &Name,
        anchor: &Anchor,
    ) -> Result<()> {
        let position = entries.binary_search_by(|entry| entry.name.cmp(name));
        let is_entered =
            position.is_ok_and(|at| matches!(entries[at].kind, ScannedKind::Dir { .. }));
        let entry = match anchor {
            Anchor::Way(_) if is_entered => return Ok(()),
            Anchor::Way(Some(dir)) => ScannedEntry::new(name, &FileStat::of(dir)?, None),
            Anchor::Way(None) => {
                ScannedEntry::without_stat(name, ScannedKind::Dir { index: 0, source: None })
            }
            Anchor::Dir(source) => ScannedEntry::new(
                name,
                &FileStat::of(&self.sources.dirs[source.0].file)?,
                Some(*source),
            ),
            Anchor::File(file) => ScannedEntry::new(name, &FileStat::of(file)?, None),
            Anchor::Stream => ScannedEntry::without_stat(name, ScannedKind::Stream),
        };
        match position {
            Ok(at) => entries[at] = entry,
            Err(at) => entries.insert(at, entry),
        }
        Ok(())
    }

    fn scan_entries(
        &self,
        path: &TreePath,
        source: SourceNo,
        depth: usize,
    ) -> Result<Vec<ScannedEntry>> {
        if depth > MAX_DEPTH {
            return Err(Error::failed(format!("it is more than {MAX_DEPTH} levels deep")));
        }
        let in_source = path.strip_prefix(&self.sources.dirs[source.0].place).unwrap_or_default();
        let held = self.open_dir(source, &in_source)?;
        let dir = OpenDir { fd: held.as_fd(), source, path: in_source };
        let scan_or_note = |listed: ListedName| match self.scan_entry(&dir, &listed) {
            Ok(entry) => entry,
            Err(error) => {
                self.note_problem(path.join(&listed.name), error);
                None
            }
        };
        let mut names = list_sorted(&held)?;
        for marker in &self.selection.exclusions.markers {
            // The marker stays, so that a directory that is restored has it again.
            if names.iter().any(|it| it.name == marker.name) && marker.is_valid_in(dir.fd) {
                names.retain(|listed| listed.name == marker.name);
            }
        }
        Ok(names.into_par_iter().with_min_len(NAMES_PER_TASK).filter_map(scan_or_note).collect())
    }

    fn open_dir(&self, source: SourceNo, path: &TreePath) -> Result<HeldFile> {
        let idle_openers = &self.idle_openers[source.0];
        let idle = idle_openers.lock().pop();
        let mut opener =
            idle.unwrap_or_else(|| DirOpener::new(self.sources.dirs[source.0].file.as_fd()));
        let dir = opener.dir(path).and_then(|dir| HeldFile::open(dir, ".".as_ref()));
        idle_openers.lock().push(opener);
        dir
    }

    /// `None` if it is left out.
    fn scan_entry(&self, dir: &OpenDir, listed: &ListedName) -> Result<Option<ScannedEntry>> {
        let name = &listed.name;
        let SourceSelection { exclusions, own_mounts, .. } = self.selection;
        // What is left out is not even given to `stat` if that can be helped: it may be a dead
        // mount, or one that this very process serves.
        let is_type_known = listed.file_type != FileType::Unknown;
        if is_type_known && self.is_excluded(dir, name, listed.file_type) {
            return Ok(None);
        }
        let may_be_dir = matches!(listed.file_type, FileType::Directory | FileType::Unknown);
        if may_be_dir && (exclusions.one_file_system || !own_mounts.is_empty()) {
            let device = FileStat::device_at(dir.fd, name.as_os_str())?;
            if own_mounts.contains(&device) {
                return Ok(None);
            }
            if exclusions.one_file_system && device != self.sources.dirs[dir.source.0].device {
                return self.scan_mount_point(dir, listed);
            }
        }
        self.scan_by_stat(dir, listed)
    }

    fn scan_mount_point(&self, dir: &OpenDir, listed: &ListedName) -> Result<Option<ScannedEntry>> {
        let name = &listed.name;
        // Another user's FUSE mount says nothing, and is a directory.
        let cached = FileStat::cached_at(dir.fd, name.as_os_str()).ok();
        if cached.as_ref().is_some_and(|stat| stat.kind() != FileType::Directory) {
            return self.scan_by_stat(dir, listed);
        }
        let is_repository = cached.is_some_and(|stat| stat.inode() == self.repository);
        let is_kept = !is_repository && !self.is_excluded(dir, name, FileType::Directory);
        Ok(is_kept.then(|| ScannedEntry::without_stat(name, ScannedKind::MountPoint)))
    }

    fn scan_by_stat(&self, dir: &OpenDir, listed: &ListedName) -> Result<Option<ScannedEntry>> {
        let name = &listed.name;
        let stat = FileStat::at(dir.fd, name.as_os_str())?;
        let file_type = stat.kind();
        let max_size = self.selection.exclusions.max_size.unwrap_or(u64::MAX);
        let is_left_out = stat.inode() == self.repository
            || (file_type == FileType::RegularFile && stat.size() > max_size)
            || (file_type != listed.file_type && self.is_excluded(dir, name, file_type));
        Ok((!is_left_out).then(|| ScannedEntry::new(name, &stat, Some(dir.source))))
    }

    fn is_excluded(&self, dir: &OpenDir, name: &Name, file_type: FileType) -> bool {
        let rules = &self.selection.rules[dir.source.0];
        // With no rules, the path is not even built.
        !rules.is_empty() && rules.ignores(&dir.path.join(name), file_type == FileType::Directory)
    }

    fn note_problem(&self, path: TreePath, error: Error) {
        self.problems.lock().push(Problem { path, error });
    }
}

/// Gives the subdirectories of one level the indexes from `first` on, and returns them.
fn number_subdirs(level: &mut [ScannedDir], first: usize) -> Vec<PendingDir> {
    let mut paths = Vec::new();
    for dir in level {
        for entry in &mut dir.entries {
            if let ScannedKind::Dir { index, source } = &mut entry.kind {
                *index = first + paths.len();
                paths.push(PendingDir { path: dir.path.join(&entry.name), source: *source });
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
            ScannedKind::Dir { index, .. } => dirs[index].contents,
            _ => StatFingerprint(0),
        };
        all.bytes(entry.name.as_bytes()).raw(&own.to_le_bytes()).uint(below);
    }
    StatFingerprint(XxHash3_64::oneshot(&all.0))
}

fn any_hard_links(entries: &[ScannedEntry], dirs: &[ScannedDir]) -> bool {
    entries.iter().any(|entry| match entry.kind {
        ScannedKind::Dir { index, .. } => dirs[index].has_hard_links,
        _ => entry.hard_link().is_some(),
    })
}
