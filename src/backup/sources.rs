//! What a snapshot takes, and where each part goes in the revision.
//!
//! One directory alone is the root, and one file alone has its own name. Otherwise each is under its
//! absolute path. All are opened first, so a source that is missing stops the snapshot.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::OFlag;
use rustc_hash::FxHashMap;
use rustix::fs::FileType;

use super::held_file::HeldFile;
use super::stat::FileStat;
use super::user_files::UserFiles;
use crate::error::{Error, Result};
use crate::history::SourceRecord;
use crate::object::{Name, TreePath};
use crate::paths::normalize;

/// Each is held open, and named in the commit.
const MAX_SOURCES: usize = 10_000;

pub(crate) struct Sources {
    pub(super) dirs: Vec<SourceDir>,
    pub(super) root: Anchor,
    /// By the directory that holds them.
    anchors: FxHashMap<TreePath, BTreeMap<Name, Anchor>>,
    /// In the order of their places.
    pub(super) records: Vec<SourceRecord>,
}

pub(super) struct SourceDir {
    pub file: File,
    pub place: TreePath,
    /// Absolute, and through any symlinks that were typed.
    pub path: PathBuf,
    pub device: u64,
}

/// A position in [`Sources::dirs`].
#[derive(Clone, Copy)]
pub(super) struct SourceNo(pub usize);

/// A name in the revision that is not found by listing its directory.
pub(super) enum Anchor {
    /// A directory above a source. It has the metadata of the real one, if there is one.
    Way(Option<File>),
    Dir(SourceNo),
    File(HeldFile),
    Stream,
}

impl Sources {
    /// `stream` is the place of a file that is read from a pipe.
    pub fn open(
        typed: &[PathBuf],
        stream: Option<&TreePath>,
        user: &dyn UserFiles,
    ) -> Result<Self> {
        let paths: BTreeMap<PathBuf, &PathBuf> =
            typed.iter().map(|typed| (normalize(&user.absolute(typed)), typed)).collect();
        if paths.len() > MAX_SOURCES {
            return Err(Error::usage(format!("a snapshot takes at most {MAX_SOURCES} sources")));
        }
        let is_alone = paths.len() == 1 && stream.is_none();
        let mut sources = Self {
            dirs: Vec::new(),
            root: Anchor::Way(None),
            anchors: FxHashMap::default(),
            records: Vec::new(),
        };
        for (path, typed) in paths {
            sources.add_path(typed, path, is_alone, user)?;
        }
        if let Some(place) = stream {
            sources.add_stream(place)?;
        }
        sources.records.sort_by(|a, b| a.place.cmp(&b.place));
        Ok(sources)
    }

    pub(super) fn anchors_in(&self, dir: &TreePath) -> impl Iterator<Item = (&Name, &Anchor)> {
        self.anchors.get(dir).into_iter().flatten()
    }

    pub(super) fn anchor(&self, dir: &TreePath, name: &Name) -> Option<&Anchor> {
        self.anchors.get(dir)?.get(name)
    }

    /// A source comes after any that holds it.
    fn add_path(
        &mut self,
        typed: &Path,
        path: PathBuf,
        is_alone: bool,
        user: &dyn UserFiles,
    ) -> Result<()> {
        let (file, stat) = open_source(typed, user)?;
        let is_dir = stat.kind() == FileType::Directory;
        let place = match (is_alone, is_dir) {
            (true, true) => TreePath::root(),
            (true, false) => TreePath::parse(path.file_name().unwrap_or_default().as_bytes())?,
            (false, _) => TreePath::parse(path.as_os_str().as_bytes())?,
        };
        let anchor = if is_dir {
            let device = stat.inode().device;
            self.dirs.push(SourceDir { file, place: place.clone(), path: path.clone(), device });
            Anchor::Dir(SourceNo(self.dirs.len() - 1))
        } else {
            Anchor::File(HeldFile::from(file))
        };
        // One that the user may not open gets plain metadata.
        self.place(&place, anchor, |way| {
            user.open(&Path::new("/").join(way.as_path()), OFlag::O_PATH | OFlag::O_DIRECTORY).ok()
        });
        self.records.push(SourceRecord { place, path: Some(path) });
        Ok(())
    }

    fn add_stream(&mut self, place: &TreePath) -> Result<()> {
        if place.is_root() {
            return Err(Error::usage("--stdin needs the name of a file"));
        }
        let overlaps = |other: &&SourceRecord| {
            place.starts_with(&other.place) || other.place.starts_with(place)
        };
        if let Some(other) = self.records.iter().find(overlaps) {
            return Err(Error::usage(format!("the file {place} could hide a part of {other}"))
                .with_hint("give --stdin another name, or a branch of its own"));
        }
        self.place(place, Anchor::Stream, |_| None);
        self.records.push(SourceRecord { place: place.clone(), path: None });
        Ok(())
    }

    fn place(
        &mut self,
        place: &TreePath,
        anchor: Anchor,
        open_way: impl Fn(&TreePath) -> Option<File>,
    ) {
        let Some((parent, name)) = place.split_last() else {
            self.root = anchor;
            return;
        };
        let mut dir = TreePath::root();
        for name in parent.names() {
            let way = dir.join(&name);
            let anchors = self.anchors.entry(dir).or_default();
            anchors.entry(name).or_insert_with(|| Anchor::Way(open_way(&way)));
            dir = way;
        }
        self.anchors.entry(parent).or_default().insert(name, anchor);
    }
}

fn open_source(typed: &Path, user: &dyn UserFiles) -> Result<(File, FileStat)> {
    let file = match user.open(typed, OFlag::O_RDONLY | OFlag::O_DIRECTORY) {
        // A FIFO must not block, and a terminal must not become the user's.
        Err(error) if error.is(Errno::ENOTDIR) => {
            user.open(typed, OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOCTTY)?
        }
        opened => opened?,
    };
    let stat = FileStat::of(&file)?;
    if !matches!(stat.kind(), FileType::Directory | FileType::RegularFile) {
        let typed = typed.display();
        return Err(Error::failed(format!("{typed} is neither a directory nor a regular file"))
            .with_hint(format!("to store what it gives, use `--stdin NAME < {typed}`")));
    }
    Ok((file, stat))
}
