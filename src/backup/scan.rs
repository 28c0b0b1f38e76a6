//! Listing a whole source tree, one level at a time and on all cores. No file is opened.

use std::num::NonZero;
use std::os::fd::{AsFd, BorrowedFd};

use rayon::prelude::*;
use rustix::fs::{FileType, RawDir};
use twox_hash::XxHash3_64;

use super::handle::Handle;
use super::opener::Opener;
use super::stat::{Fingerprint, Inode, Stat};
use super::{Problem, Selection};
use crate::error::{Error, Result};
use crate::lock::Mutex;
use crate::object::{Encoder, Name, TreePath};
use crate::progress::{Progress, Unit};

const MAX_DEPTH: usize = 4096;
/// Each thread holds some descriptors, and more threads than this only contend in the kernel.
const MAX_THREADS: usize = 12;
/// A directory with more names than this is shared among the threads.
const NAMES_PER_TASK: usize = 256;
const LISTING_BUFFER_BYTES: usize = 32 << 10;

/// The directories of a tree. The root is first, and each comes before those that it holds.
pub(super) struct Survey {
    pub folders: Vec<Folder>,
    pub problems: Vec<Problem>,
}

pub(super) struct Folder {
    pub path: TreePath,
    /// In the order of their names.
    pub items: Vec<Item>,
    /// Covers the name and fingerprint of everything at any depth below.
    pub contents: Fingerprint,
    /// Whether any file at any depth below has other names.
    pub has_shared_files: bool,
}

pub(super) struct Item {
    pub name: Name,
    pub fingerprint: Fingerprint,
    pub shape: Shape,
}

pub(super) enum Shape {
    /// The index of its folder.
    Dir(usize),
    /// A directory on another filesystem, which is kept but not entered.
    Boundary,
    /// `shared` is set if it has other names, which may be outside the tree.
    Leaf { kind: FileType, size: u64, shared: Option<Inode> },
}

impl Item {
    pub fn size(&self) -> u64 {
        if let Shape::Leaf { size, .. } = self.shape { size } else { 0 }
    }

    pub fn shared(&self) -> Option<Inode> {
        if let Shape::Leaf { shared, .. } = self.shape { shared } else { None }
    }
}

struct Surveyor<'a> {
    root: BorrowedFd<'a>,
    root_device: u64,
    repository: Inode,
    selection: &'a Selection,
    progress: &'a dyn Progress,
    idle_openers: Mutex<Vec<Opener<'a>>>,
    problems: Mutex<Vec<Problem>>,
}

impl Survey {
    /// Surveys what `selection` takes of the tree at `root`, less the directory `repository`.
    pub fn take(
        root: BorrowedFd,
        repository: Inode,
        selection: &Selection,
        progress: &dyn Progress,
    ) -> Result<Self> {
        progress.stage("Scanning", Unit::Items, None);
        let root_device = Stat::of(root)?.inode().device;
        let (idle_openers, problems) = Default::default();
        let surveyor =
            Surveyor { root, root_device, repository, selection, progress, idle_openers, problems };
        // Not the global pool, whose threads a slow disk would keep from other commands.
        let threads = std::thread::available_parallelism().map_or(1, NonZero::get).min(MAX_THREADS);
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
        let mut folders = pool.map_err(Error::failed)?.install(|| surveyor.folders())?;
        for index in (0..folders.len()).rev() {
            folders[index].contents = fingerprint_contents(&folders[index].items, &folders);
            folders[index].has_shared_files =
                folders[index].items.iter().any(|item| match item.shape {
                    Shape::Dir(below) => folders[below].has_shared_files,
                    _ => item.shared().is_some(),
                });
        }
        Ok(Self { folders, problems: surveyor.problems.into_inner() })
    }
}

impl Surveyor<'_> {
    fn folders(&self) -> Result<Vec<Folder>> {
        let (mut folders, mut level) = (Vec::new(), vec![TreePath::root()]);
        let mut depth = 0;
        while !level.is_empty() {
            let listed = level.into_par_iter().map(|path| self.folder(path, depth));
            let mut listed = listed.collect::<Result<Vec<_>>>()?;
            let next_level_start = folders.len() + listed.len();
            level = Vec::new();
            for folder in &mut listed {
                for item in &mut folder.items {
                    if let Shape::Dir(index) = &mut item.shape {
                        *index = next_level_start + level.len();
                        level.push(folder.path.join(&item.name));
                    }
                }
            }
            folders.append(&mut listed);
            depth += 1;
        }
        Ok(folders)
    }

    /// A directory that cannot be listed is kept as an empty one, unless it is the root.
    fn folder(&self, path: TreePath, depth: usize) -> Result<Folder> {
        let items = match self.list(&path, depth) {
            Ok(items) => items,
            Err(error) if path.is_root() => return Err(error),
            Err(error) => {
                let error = error.during("cannot list it");
                self.problems.lock().push(Problem { path: path.clone(), error });
                Vec::new()
            }
        };
        self.progress.advance(items.len() as u64)?;
        Ok(Folder { path, items, contents: Fingerprint(0), has_shared_files: false })
    }

    fn list(&self, path: &TreePath, depth: usize) -> Result<Vec<Item>> {
        if depth > MAX_DEPTH {
            return Err(Error::failed(format!("it is more than {MAX_DEPTH} levels deep")));
        }
        let dir = self.open(path)?;
        let mut buffer = Vec::with_capacity(LISTING_BUFFER_BYTES);
        let (mut entries, mut names) = (RawDir::new(&dir, buffer.spare_capacity_mut()), Vec::new());
        while let Some(entry) = entries.next().transpose()? {
            let name = entry.file_name().to_bytes();
            if !matches!(name, b"." | b"..") {
                names.push((Name::new(name)?, entry.file_type()));
            }
        }
        names.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        // A name may be listed twice if the directory changes meanwhile.
        names.dedup_by(|a, b| a.0 == b.0);
        let items =
            names.into_par_iter().with_min_len(NAMES_PER_TASK).filter_map(|(name, kind)| {
                self.item(dir.as_fd(), path, &name, kind).unwrap_or_else(|error| {
                    self.problems.lock().push(Problem { path: path.join(&name), error });
                    None
                })
            });
        Ok(items.collect())
    }

    fn open(&self, path: &TreePath) -> Result<Handle> {
        let mut opener = self.idle_openers.lock().pop().unwrap_or_else(|| Opener::new(self.root));
        let dir = opener.dir(path).and_then(|dir| Handle::open(dir, ".".as_ref()));
        self.idle_openers.lock().push(opener);
        dir
    }

    /// `None` if it is not wanted. What is excluded is not even looked at, as it may be a dead mount.
    fn item(
        &self,
        dir: BorrowedFd,
        parent: &TreePath,
        name: &Name,
        listed_as: FileType,
    ) -> Result<Option<Item>> {
        let Selection { rules, own_mounts, one_file_system, .. } = self.selection;
        let is_excluded = |kind| {
            !rules.is_empty() && rules.ignores(&parent.join(name), kind == FileType::Directory)
        };
        if listed_as != FileType::Unknown && is_excluded(listed_as) {
            return Ok(None);
        }
        if !own_mounts.is_empty()
            && matches!(listed_as, FileType::Directory | FileType::Unknown)
            && own_mounts.contains(&Stat::device_at(dir, name.as_os_str())?)
        {
            return Ok(None);
        }
        let stat = Stat::at(dir, name.as_os_str())?;
        let (kind, inode) = (stat.kind(), stat.inode());
        if inode == self.repository || (kind != listed_as && is_excluded(kind)) {
            return Ok(None);
        }
        let shape = if kind != FileType::Directory {
            Shape::Leaf { kind, size: stat.size(), shared: stat.has_other_names().then_some(inode) }
        } else if *one_file_system && inode.device != self.root_device {
            Shape::Boundary
        } else {
            Shape::Dir(0)
        };
        Ok(Some(Item { name: name.clone(), fingerprint: stat.fingerprint(), shape }))
    }
}

fn fingerprint_contents(items: &[Item], folders: &[Folder]) -> Fingerprint {
    let mut all = Encoder::default();
    for item in items {
        let below = if let Shape::Dir(index) = item.shape { folders[index].contents.0 } else { 0 };
        all.bytes(item.name.as_bytes()).raw(&item.fingerprint.0.to_le_bytes()).uint(below);
    }
    Fingerprint(XxHash3_64::oneshot(&all.0))
}
