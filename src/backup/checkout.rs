//! Writing a stored tree out as ordinary files.
//!
//! Every name is made anew inside a directory that is held open, so nothing is overwritten and no
//! symlink is followed. Directories stay private until all is written, and get their metadata last.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::unistd::geteuid;
use rustc_hash::FxHashMap;
use rustix::fs::{self, AtFlags, FileType, Mode};

use super::Problem;
use super::handle::Handle;
use super::opener::Opener;
use super::stat::Stat;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::object::{
    Attrs, Content, Device, DirRef, Entry, FileRef, Kind, Name, Owner, Source, TreePath, with_stack,
};
use crate::progress::{Progress, Unit};
use crate::work::{ACCESS_ACL, DEFAULT_ACL};

const SET_ID_BITS: u16 = 0o6000;
const WRITE_BYTES: u64 = 1 << 20;

struct Checkout<'a> {
    source: &'a dyn Source,
    only: &'a [TreePath],
    progress: &'a dyn Progress,
    opener: Opener<'a>,
    /// Reaches the first names of hard links.
    link_opener: Opener<'a>,
    first_names: FxHashMap<Entry, (TreePath, Name)>,
    /// The directories that have been filled, each after those that it holds.
    filled: Vec<(TreePath, Attrs)>,
    /// How many files an ordinary user could not give to their owners.
    not_given_away: u64,
    problems: Vec<Problem>,
}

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
    prepare(target)?;
    progress.stage("Writing", Unit::Bytes, None);
    let mut checkout = Checkout {
        source,
        only,
        progress,
        opener: Opener::new(target.as_fd()),
        link_opener: Opener::new(target.as_fd()),
        first_names: FxHashMap::default(),
        filled: Vec::new(),
        not_given_away: 0,
        problems: Vec::new(),
    };
    checkout.fill(&TreePath::root(), root)?;
    checkout.finish_directories()?;
    if let count @ 1.. = checkout.not_given_away {
        progress.warn(&format!(
            "only root can restore owners, so {count} of the files are yours, without set-id bits"
        ));
    }
    Ok(checkout.problems)
}

/// Keeps others out while it is filled, and its ACLs from being handed down.
fn prepare(target: &File) -> Result<()> {
    for entry in fs::Dir::read_from(target)? {
        if !matches!(entry?.file_name().to_bytes(), b"." | b"..") {
            return Err(Error::failed("the directory is not empty")
                .with_hint("name a new or empty directory"));
        }
    }
    // These fail on a directory of somebody else's, which is reported when it gets its metadata.
    _ = [ACCESS_ACL, DEFAULT_ACL].map(|acl| fs::fremovexattr(target, acl));
    _ = std::os::unix::fs::fchown(target, Some(geteuid().as_raw()), None);
    _ = fs::fchmod(target, Mode::RWXU);
    Ok(())
}

impl Checkout<'_> {
    fn fill(&mut self, path: &TreePath, dir: &Entry) -> Result<()> {
        for child in dir.as_dir().unwrap_or_else(DirRef::empty).entries(self.source) {
            match child {
                Ok((name, entry)) => with_stack(|| self.write(path, &name, &entry))?,
                Err(error) => self.go_on_after(path, error)?,
            }
        }
        self.filled.push((path.clone(), dir.attrs.clone()));
        Ok(())
    }

    fn write(&mut self, parent: &TreePath, name: &Name, entry: &Entry) -> Result<()> {
        let path = parent.join(name);
        let is_on_the_way = |wanted| path.starts_with(wanted) || wanted.starts_with(&path);
        if !self.only.is_empty() && !self.only.iter().any(is_on_the_way) {
            return Ok(());
        }
        self.progress.advance(0)?;
        match self.link(parent, name, entry) {
            Ok(true) => return Ok(()),
            Ok(false) => {}
            Err(error) => self.go_on_after(&path, error.during("it is a copy, not a hard link"))?,
        }
        let dir = self.opener.dir(parent);
        match dir.and_then(|dir| create(dir, name, &entry.content, self.source, self.progress)) {
            Err(error) => return self.go_on_after(&path, error),
            Ok(None) => return self.fill(&path, entry),
            Ok(Some(handle)) => self.set_attrs(&handle, &path, &entry.attrs, entry.content.kind()),
        }
        if entry.link.is_some() {
            self.first_names.insert(entry.clone(), (parent.clone(), name.detached()));
        }
        Ok(())
    }

    /// Adds a name to a file that has been written already, and says whether there was one.
    fn link(&mut self, parent: &TreePath, name: &Name, entry: &Entry) -> Result<bool> {
        let Some((first_parent, first)) = entry.link.and_then(|_| self.first_names.get(entry))
        else {
            return Ok(false);
        };
        let (from, to) = (self.link_opener.dir(first_parent)?, self.opener.dir(parent)?);
        fs::linkat(from, first.as_os_str(), to, name.as_os_str(), AtFlags::empty())?;
        Ok(true)
    }

    fn finish_directories(&mut self) -> Result<()> {
        for (path, attrs) in std::mem::take(&mut self.filled) {
            match self.opener.dir(&path).and_then(|dir| Handle::open(dir, ".".as_ref())) {
                Ok(handle) => self.set_attrs(&handle, &path, &attrs, Kind::Dir),
                Err(error) => self.go_on_after(&path, error)?,
            }
        }
        Ok(())
    }

    /// The order matters: a new owner clears set-id bits and capabilities, and an ACL or a mode
    /// may take away the write permission that other xattrs need.
    fn set_attrs(&mut self, handle: &Handle, path: &TreePath, attrs: &Attrs, kind: Kind) {
        let mut outcomes = Vec::new();
        let mut mode = attrs.mode;
        if let Some(Owner { uid, gid }) = attrs.owner
            && let Err(error) = handle.set_owner(Some(uid), Some(gid))
        {
            // The program would run as somebody whom its owner never meant.
            mode &= !SET_ID_BITS;
            if geteuid().is_root() {
                outcomes.push(Err(error));
            } else {
                self.not_given_away += 1;
                _ = handle.set_owner(None, Some(gid));
            }
        }
        let (acl, others): (Vec<_>, Vec<_>) =
            attrs.xattrs.iter().partition(|(name, _)| *name == ACCESS_ACL);
        outcomes
            .extend(others.iter().chain(&acl).map(|(name, value)| handle.set_xattr(name, value)));
        outcomes.extend((kind != Kind::Symlink).then(|| handle.set_mode(mode)));
        outcomes.push(handle.set_mtime(attrs.mtime));
        let errors = outcomes.into_iter().filter_map(Result::err);
        self.problems.extend(errors.map(|error| Problem { path: path.clone(), error }));
    }

    /// Notes a failure, unless all that follows would fail the same way.
    fn go_on_after(&mut self, path: &TreePath, error: Error) -> Result<()> {
        let is_final = [Errno::ENOSPC, Errno::EDQUOT, Errno::EROFS].iter().any(|e| error.is(*e));
        if is_final || error.kind() == ErrorKind::Abandoned {
            return Err(error.during(path));
        }
        self.problems.push(Problem { path: path.clone(), error });
        Ok(())
    }
}

/// Makes a file with its content and returns it, or makes an empty directory.
fn create(
    dir: BorrowedFd,
    name: &Name,
    content: &Content,
    source: &dyn Source,
    progress: &dyn Progress,
) -> Result<Option<Handle>> {
    let name = name.as_os_str();
    let make_node = |kind, Device { major, minor }| {
        let made = fs::mknodat(dir, name, kind, Mode::RUSR | Mode::WUSR, fs::makedev(major, minor));
        made.map(|()| kind).context(|| "cannot make a special file")
    };
    let no_device = Device { major: 0, minor: 0 };
    let made = match content {
        Content::Dir(_) | Content::Submodule(_) => {
            fs::mkdirat(dir, name, Mode::RWXU)?;
            return Ok(None);
        }
        Content::File(file) => {
            let handle = Handle::create(dir, name)?;
            // Part of a file must not pass for the whole.
            write_data(&handle.file, *file, source, progress)
                .inspect_err(|_| _ = fs::unlinkat(dir, name, AtFlags::empty()))?;
            return Ok(Some(handle));
        }
        Content::Symlink(to) => fs::symlinkat(&to[..], dir, name).map(|()| FileType::Symlink)?,
        Content::Fifo => make_node(FileType::Fifo, no_device)?,
        Content::Socket => make_node(FileType::Socket, no_device)?,
        Content::CharDevice(device) => make_node(FileType::CharacterDevice, *device)?,
        Content::BlockDevice(device) => make_node(FileType::BlockDevice, *device)?,
    };
    let handle = Handle::hold(dir, name)?;
    let stat = Stat::of(&handle)?;
    if stat.kind() != made || stat.has_other_names() {
        return Err(Error::failed("something else took its place as it was written"));
    }
    Ok(Some(handle))
}

fn write_data(
    out: &File,
    file: FileRef,
    source: &dyn Source,
    progress: &dyn Progress,
) -> Result<()> {
    let mut written_to = 0;
    while let Some(run) = file.data_from(source, written_to)? {
        for at in run.clone().step_by(WRITE_BYTES as usize) {
            let bytes = file.read(source, at, (run.end - at).min(WRITE_BYTES) as usize)?;
            out.write_all_at(&bytes, at)?;
            progress.advance(bytes.len() as u64)?;
        }
        written_to = run.end;
    }
    if written_to < file.size {
        out.set_len(file.size)?;
    }
    Ok(())
}
