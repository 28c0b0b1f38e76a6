//! Writing a stored tree out as ordinary files.
//!
//! Every name is made anew inside a directory that is held open, so nothing is overwritten and no
//! symlink is followed. Directories stay private until all is written, and get their metadata last.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::fchown;

use nix::errno::Errno;
use nix::unistd::geteuid;
use rustc_hash::FxHashMap;
use rustix::fs::{self, AtFlags, Mode};

use super::create::{CreatedFile, create_file};
use super::held_file::HeldFile;
use super::opener::DirOpener;
use super::problem::Problem;
use crate::error::{Error, ErrorKind, Result};
use crate::object::{Attrs, DirRef, Entry, Kind, Name, Owner, Source, TreePath, with_stack};
use crate::progress::{Progress, Unit};
use crate::work::{ACCESS_ACL, DEFAULT_ACL};

/// The setuid and setgid bits of a mode.
const SET_ID_BITS: u16 = 0o6000;
/// After one of these, all that follows would fail in the same way.
const FATAL_ERRNOS: [Errno; 3] = [Errno::ENOSPC, Errno::EDQUOT, Errno::EROFS];

/// Writes `root` into the empty directory `target`: all of it, or if `only` has paths, those.
///
/// What cannot be written or is damaged is returned, and does not stop the rest. A full disk does.
pub(crate) fn checkout(
    source: &dyn Source,
    root: &Entry,
    only: &[TreePath],
    target: &File,
    progress: &dyn Progress,
) -> Result<Vec<Problem>> {
    require_empty(target)?;
    make_private(target);
    progress.stage("Writing", Unit::Bytes, None);
    let mut writer = CheckoutWriter {
        source,
        only,
        progress,
        opener: DirOpener::new(target.as_fd()),
        link_opener: DirOpener::new(target.as_fd()),
        link_targets: FxHashMap::default(),
        filled_dirs: Vec::new(),
        owners_not_restored: 0,
        problems: Vec::new(),
    };
    writer.fill_dir(&TreePath::root(), root)?;
    writer.finish_dirs()?;
    if writer.owners_not_restored > 0 {
        let count = writer.owners_not_restored;
        progress.warn(&format!(
            "only root can restore owners, so {count} of the files are yours, without set-id bits"
        ));
    }
    Ok(writer.problems)
}

fn require_empty(target: &File) -> Result<()> {
    for entry in fs::Dir::read_from(target)? {
        if !matches!(entry?.file_name().to_bytes(), b"." | b"..") {
            return Err(Error::failed("the directory is not empty")
                .with_hint("name a new or empty directory"));
        }
    }
    Ok(())
}

/// Keeps others out of the target while it is filled, and its ACLs from being handed down.
fn make_private(target: &File) {
    // Most directories have no ACL to remove. And all of these fail on a directory of somebody
    // else's, which is reported when it gets its metadata.
    _ = fs::fremovexattr(target, ACCESS_ACL);
    _ = fs::fremovexattr(target, DEFAULT_ACL);
    _ = fchown(target, Some(geteuid().as_raw()), None);
    _ = fs::fchmod(target, Mode::RWXU);
}

struct CheckoutWriter<'a> {
    source: &'a dyn Source,
    only: &'a [TreePath],
    progress: &'a dyn Progress,
    opener: DirOpener<'a>,
    /// Reaches the first names of hard links, so that `opener` can stay where it is.
    link_opener: DirOpener<'a>,
    /// The names of a hard link have equal entries, link id and all.
    link_targets: FxHashMap<Entry, HardLinkTarget>,
    /// Each comes after those that it holds.
    filled_dirs: Vec<FilledDir>,
    /// How many files an ordinary user could not give to their owners.
    owners_not_restored: u64,
    problems: Vec<Problem>,
}

/// Where the first name of a hard link was written.
struct HardLinkTarget {
    parent: TreePath,
    name: Name,
}

/// A directory that has its entries, and not yet its metadata.
struct FilledDir {
    path: TreePath,
    attrs: Attrs,
}

impl CheckoutWriter<'_> {
    /// Writes the entries of `dir` into the directory at `path`, which has been made.
    fn fill_dir(&mut self, path: &TreePath, dir: &Entry) -> Result<()> {
        for child in dir.as_dir().unwrap_or_else(DirRef::empty).entries(self.source) {
            match child {
                Ok((name, entry)) => with_stack(|| self.write_entry(path, &name, &entry))?,
                Err(error) => self.note_unless_fatal(path, error)?,
            }
        }
        self.filled_dirs.push(FilledDir { path: path.clone(), attrs: dir.attrs.clone() });
        Ok(())
    }

    fn write_entry(&mut self, parent: &TreePath, name: &Name, entry: &Entry) -> Result<()> {
        let path = parent.join(name);
        if !self.is_wanted(&path) {
            return Ok(());
        }
        self.progress.advance(0)?;
        match self.link_to_first_name(parent, name, entry) {
            Ok(true) => return Ok(()),
            Ok(false) => {}
            Err(error) => {
                self.note_unless_fatal(&path, error.during("it is a copy, not a hard link"))?;
            }
        }
        let held = match self.create(parent, name, entry) {
            Ok(CreatedFile::Leaf(held)) => held,
            Ok(CreatedFile::Dir) => return self.fill_dir(&path, entry),
            Err(error) => return self.note_unless_fatal(&path, error),
        };
        self.set_attrs(&held, &path, &entry.attrs, entry.content.kind());
        if entry.link.is_some() {
            let target = HardLinkTarget { parent: parent.clone(), name: name.detached() };
            self.link_targets.insert(entry.clone(), target);
        }
        Ok(())
    }

    /// Whether `path` is at or below one that was asked for, or on the way to one.
    fn is_wanted(&self, path: &TreePath) -> bool {
        self.only.is_empty()
            || self.only.iter().any(|wanted| path.starts_with(wanted) || wanted.starts_with(path))
    }

    fn create(&mut self, parent: &TreePath, name: &Name, entry: &Entry) -> Result<CreatedFile> {
        create_file(self.opener.dir(parent)?, name, &entry.content, self.source, self.progress)
    }

    /// Adds a name to a file that has been written already, and says whether there was one.
    fn link_to_first_name(
        &mut self,
        parent: &TreePath,
        name: &Name,
        entry: &Entry,
    ) -> Result<bool> {
        if entry.link.is_none() {
            return Ok(false);
        }
        let Some(first) = self.link_targets.get(entry) else { return Ok(false) };
        let from = self.link_opener.dir(&first.parent)?;
        let to = self.opener.dir(parent)?;
        // Without `SYMLINK_FOLLOW`, a symlink is linked itself and not its target.
        fs::linkat(from, first.name.as_os_str(), to, name.as_os_str(), AtFlags::empty())?;
        Ok(true)
    }

    /// Gives the directories their metadata, from the inside out. Any earlier, a new entry would
    /// change the mtime or inherit an ACL, and a mode might bar the way to a link's first name.
    fn finish_dirs(&mut self) -> Result<()> {
        for FilledDir { path, attrs } in std::mem::take(&mut self.filled_dirs) {
            match self.opener.dir(&path).and_then(|dir| HeldFile::open(dir, ".".as_ref())) {
                Ok(held) => self.set_attrs(&held, &path, &attrs, Kind::Dir),
                Err(error) => self.note_unless_fatal(&path, error)?,
            }
        }
        Ok(())
    }

    /// Sets all the metadata that it can, and notes a problem for each part that it cannot.
    fn set_attrs(&mut self, held: &HeldFile, path: &TreePath, attrs: &Attrs, kind: Kind) {
        // The owner comes first, since a new one clears set-id bits and capabilities.
        let mut mode = attrs.mode;
        if let Some(Owner { uid, gid }) = attrs.owner
            && let Err(error) = held.set_owner(Some(uid), Some(gid))
        {
            // The program would run as somebody whom its owner never meant.
            mode &= !SET_ID_BITS;
            if geteuid().is_root() {
                self.note(path, error);
            } else {
                self.owners_not_restored += 1;
                // This works only for a group of the user's. One warning at the end covers both.
                _ = held.set_owner(None, Some(gid));
            }
        }
        // The ACL and the mode may take away the write permission that other xattrs need.
        for (name, value) in attrs.xattrs.iter().filter(|(name, _)| *name != ACCESS_ACL) {
            self.note_if_failed(path, held.set_xattr(name, value));
        }
        if let Some(acl) = attrs.xattrs.get(ACCESS_ACL) {
            self.note_if_failed(path, held.set_xattr(ACCESS_ACL, acl));
        }
        if kind != Kind::Symlink {
            self.note_if_failed(path, held.set_mode(mode));
        }
        self.note_if_failed(path, held.set_mtime(attrs.mtime));
    }

    /// Notes a failure, or returns it if the disk is full or read-only, or the user has gone.
    fn note_unless_fatal(&mut self, path: &TreePath, error: Error) -> Result<()> {
        let is_fatal = FATAL_ERRNOS.iter().any(|errno| error.is(*errno));
        if is_fatal || error.kind() == ErrorKind::Abandoned {
            return Err(error.during(path));
        }
        self.note(path, error);
        Ok(())
    }

    fn note_if_failed(&mut self, path: &TreePath, outcome: Result<()>) {
        if let Err(error) = outcome {
            self.note(path, error);
        }
    }

    fn note(&mut self, path: &TreePath, error: Error) {
        self.problems.push(Problem { path: path.clone(), error });
    }
}
