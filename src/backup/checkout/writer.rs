//! The walk of a checkout. New directories stay private until all is written, and every directory
//! gets its metadata last.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::fchown;

use nix::errno::Errno;
use nix::unistd::geteuid;
use rustc_hash::FxHashMap;
use rustix::fs::{self, AtFlags, FileType, Mode};

use super::attrs::{OWNER_BITS, differs_beyond_mtime, remove_other_xattrs, set_attrs, unlock_dir};
use super::compare::{Comparer, Difference};
use super::create::{Unfinished, is_temporary, temporary_name};
use super::known::KnownFiles;
use super::removal::{Remover, require_not_above_source, source_places};
use super::report::{Action, CheckedOut};
use crate::backup::held_file::HeldFile;
use crate::backup::listing::list_sorted;
use crate::backup::opener::DirOpener;
use crate::backup::stat::{FileStat, InodeId};
use crate::backup::user_files::UserFiles;
use crate::error::{Error, Result};
use crate::object::{Attrs, Commit, DirRef, Entry, Kind, Name, TreePath, with_stack};
use crate::paths::{descriptor_path, is_empty_dir};
use crate::progress::{Progress, Unit};
use crate::store::Store;
use crate::work::{ACCESS_ACL, DEFAULT_ACL};

pub(crate) struct CheckoutRequest<'a> {
    pub commit: &'a Commit,
    /// All of it, if this is empty.
    pub only: &'a [TreePath],
    /// Only a dry run may lack it.
    pub target: Option<&'a File>,
    pub if_present: IfPresent,
    /// Read every file that is there, even those that are known.
    pub reread: bool,
    pub is_dry_run: bool,
    pub user: &'a dyn UserFiles,
}

/// What is done with the files that the target has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfPresent {
    Refuse,
    Overwrite,
    /// As `Overwrite`, and delete those that the revision lacks.
    Mirror,
}

/// What cannot be written or is damaged is returned, and does not stop the rest. A full disk does.
/// `own_mounts` are the devices of the repository's mounts, which are never written to.
pub(crate) fn checkout(
    store: &Store,
    own_mounts: &[u64],
    request: &CheckoutRequest,
    progress: &dyn Progress,
) -> Result<CheckedOut> {
    let CheckoutRequest { commit, only, if_present, is_dry_run, user, .. } = *request;
    let is_empty = request.target.map_or(Ok(true), |dir| is_empty_dir(&descriptor_path(dir)))?;
    if !is_empty && if_present == IfPresent::Refuse {
        return Err(Error::failed("the directory is not empty").with_hint(
            "name a new or empty directory; --overwrite writes over what is there, and carries on a \
             checkout that was cut off",
        ));
    }
    if let Some(target) = request.target.filter(|_| if_present == IfPresent::Mirror && !is_empty) {
        require_not_above_source(commit, target)?;
    }
    // A dry run with no target opens nothing.
    let target = request.target.unwrap_or(store.dir().handle());
    let repository = FileStat::of(store.dir().handle())?.inode();
    let known = match is_empty || request.reread {
        true => KnownFiles::default(),
        false => KnownFiles::load(store, target, user),
    };
    let opener = || DirOpener::new(target.as_fd());
    let remover = (if_present == IfPresent::Mirror)
        .then(|| Remover::new(store, commit, repository, is_dry_run, opener(), progress));
    progress.stage("Writing", Unit::Bytes, None);
    let mut writer = CheckoutWriter {
        store,
        request,
        progress,
        sources: source_places(commit),
        repository,
        own_mounts,
        temporary: temporary_name()?,
        opener: opener(),
        link_opener: opener(),
        comparer: Comparer::new(known, progress),
        remover: remover.transpose()?,
        link_targets: FxHashMap::default(),
        filled_dirs: Vec::new(),
        report: CheckedOut::new(is_dry_run),
    };
    let root = TreePath::root();
    if request.target.is_none() {
        writer.fill_dir(&root, &commit.root(), DirState::New)?;
    } else if is_empty {
        if !is_dry_run {
            make_private(target);
        }
        writer.open_way(&root, &commit.root_attrs)?;
        writer.fill_dir(&root, &commit.root(), DirState::Present(Finish::All))?;
    } else {
        writer.update_dir(&root, &HeldFile::from(target.try_clone()?), &commit.root())?;
    }
    writer.finish_dirs()?;

    let CheckoutWriter { comparer, report, .. } = writer;
    if only.is_empty() && !is_dry_run && report.problems.is_empty() {
        comparer.known.save(target, user);
    }
    if report.owners_not_restored > 0 {
        let count = report.owners_not_restored;
        progress.warn(&format!(
            "only root can restore owners, so {count} of the files are yours, without set-id bits"
        ));
    }
    Ok(report)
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
    store: &'a Store,
    request: &'a CheckoutRequest<'a>,
    progress: &'a dyn Progress,
    /// The places of the revision's sources.
    sources: Vec<TreePath>,
    repository: InodeId,
    own_mounts: &'a [u64],
    temporary: Name,
    opener: DirOpener<'a>,
    /// Reaches the first names of hard links, so that `opener` can stay where it is.
    link_opener: DirOpener<'a>,
    comparer: Comparer<'a>,
    /// There is one if what the revision lacks is to go.
    remover: Option<Remover<'a>>,
    /// The names of a hard link have equal entries, link id and all.
    link_targets: FxHashMap<Entry, HardLinkTarget>,
    /// Each comes after those that it holds.
    filled_dirs: Vec<FilledDir>,
    report: CheckedOut,
}

/// Where the first name of a hard link is.
struct HardLinkTarget {
    parent: TreePath,
    name: Name,
    /// Set if it was there already.
    inode: Option<InodeId>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum DirState {
    /// It has just been made, or would be.
    New,
    Present(Finish),
}

/// Which metadata a directory gets at the end.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Finish {
    All,
    /// The rest is right.
    Mtime,
    /// It only leads to what is written. It gets back this mode, if it had to be unlocked.
    Keep(Option<u16>),
}

/// A directory that has its entries, and not yet its metadata.
struct FilledDir {
    path: TreePath,
    attrs: Attrs,
    finish: Finish,
}

/// Directories.
impl CheckoutWriter<'_> {
    /// Writes the entries of `dir` into the directory at `path`.
    fn fill_dir(&mut self, path: &TreePath, dir: &Entry, state: DirState) -> Result<()> {
        let stored = dir.as_dir().unwrap_or_else(DirRef::empty);
        // First, since it makes room, and where case is ignored a new name could pass for an old one.
        if state != DirState::New
            && let Err(error) = self.remove_extras(path, stored)
        {
            self.report.note_unless_fatal(path, error)?;
        }
        for child in stored.entries(self.store) {
            let (name, entry) = match child {
                Ok(child) => child,
                Err(error) => {
                    self.report.note_unless_fatal(path, error)?;
                    continue;
                }
            };
            if self.is_wanted(path, &name) {
                self.progress.advance(0)?;
                with_stack(|| self.write_entry(path, &name, &entry, state))?;
            }
        }
        let finish = if let DirState::Present(finish) = state { finish } else { Finish::All };
        self.filled_dirs.push(FilledDir { path: path.clone(), attrs: dir.attrs.clone(), finish });
        Ok(())
    }

    fn write_entry(
        &mut self,
        parent: &TreePath,
        name: &Name,
        entry: &Entry,
        state: DirState,
    ) -> Result<()> {
        let path = parent.join(name);
        if entry.content.kind() != Kind::Dir {
            let written = self.write_leaf(parent, name, entry, state);
            return written.or_else(|error| self.report.note_unless_fatal(&path, error));
        }
        match self.prepare_dir(parent, name, entry, state) {
            Ok(Some(state)) => self.fill_dir(&path, entry, state),
            Ok(None) => Ok(()),
            Err(error) => self.report.note_unless_fatal(&path, error),
        }
    }

    /// Sees to it that there is a directory. `None` if it is not to be entered.
    fn prepare_dir(
        &mut self,
        parent: &TreePath,
        name: &Name,
        entry: &Entry,
        state: DirState,
    ) -> Result<Option<DirState>> {
        let path = parent.join(name);
        let is_empty = entry.as_dir().is_none_or(|dir| dir.entries == 0);
        if state != DirState::New
            && is_empty
            && FileStat::is_other_filesystem(self.opener.dir(parent)?, name.as_os_str())?
        {
            // The revision has only the mount point.
            return Ok(None);
        }
        let found = self.find(parent, name, state)?;
        let is_way_to_source = !self.sources.iter().any(|source| path.starts_with(source));
        match &found {
            Some(stat) if stat.kind() == FileType::Directory => {
                let held = HeldFile::open_path(self.opener.dir(parent)?, name.as_os_str())?;
                return self.inspect_dir(&path, &held, entry).map(Some);
            }
            // The snapshot may have gone through it, as through a symlink at /home.
            Some(_) if is_way_to_source => {
                return Err(Error::failed(
                    "it is no directory, and lies outside the revision's sources",
                ));
            }
            _ => {}
        }
        if !self.request.is_dry_run {
            let dir = self.opener.dir(parent)?;
            if found.is_some() {
                fs::unlinkat(dir, name.as_os_str(), AtFlags::empty())?;
            }
            fs::mkdirat(dir, name.as_os_str(), Mode::RWXU)?;
            if state != DirState::New {
                make_private(&HeldFile::open(dir, name.as_os_str())?.file);
            }
            self.open_way(&path, &entry.attrs)?;
        }
        self.report.add(if found.is_some() { Action::Replace } else { Action::Create }, &path);
        Ok(Some(DirState::New))
    }

    fn update_dir(&mut self, path: &TreePath, held: &HeldFile, entry: &Entry) -> Result<()> {
        let state = self.inspect_dir(path, held, entry)?;
        self.fill_dir(path, entry, state)
    }

    /// Works out which metadata a directory that is there will need.
    fn inspect_dir(&mut self, path: &TreePath, held: &HeldFile, entry: &Entry) -> Result<DirState> {
        let stat = FileStat::of(held)?;
        if stat.kind() != FileType::Directory {
            return Err(Errno::ENOTDIR.into());
        }
        let old_mode = if self.request.is_dry_run { None } else { unlock_dir(held, &stat) };
        if self.is_way(path) {
            return Ok(DirState::Present(Finish::Keep(old_mode)));
        }
        let differs = differs_beyond_mtime(&stat.attrs(held.xattrs()?), &entry.attrs, Kind::Dir);
        if differs {
            self.report.add(Action::Metadata, path);
        }
        Ok(DirState::Present(if differs || old_mode.is_some() {
            Finish::All
        } else {
            Finish::Mtime
        }))
    }

    /// A checkout that carries on leaves alone what only leads to its files. So such a directory gets
    /// its owner and mode as soon as it is made.
    fn open_way(&mut self, path: &TreePath, attrs: &Attrs) -> Result<()> {
        if self.is_way(path) && !self.request.is_dry_run {
            let held = HeldFile::open(self.opener.dir(path)?, ".".as_ref())?;
            // `finish_dirs` does both again, and reports what fails.
            _ = held.set_owner(attrs.owner.map(|it| it.uid), attrs.owner.map(|it| it.gid));
            _ = held.set_mode(attrs.mode | OWNER_BITS);
        }
        Ok(())
    }

    /// Removes what killed checkouts have left, and with `Mirror` all else that `stored` lacks.
    fn remove_extras(&mut self, path: &TreePath, stored: DirRef) -> Result<()> {
        for listed in list_sorted(&HeldFile::open(self.opener.dir(path)?, ".".as_ref())?)? {
            let name = &listed.name;
            let is_leftover = is_temporary(name) && !self.request.is_dry_run;
            if !(is_leftover || self.remover.is_some())
                || stored.get(self.store, name.as_bytes())?.is_some()
            {
                continue;
            }
            let is_asked_for = self.is_asked_for(&path.join(name));
            if is_leftover {
                fs::unlinkat(self.opener.dir(path)?, name.as_os_str(), AtFlags::empty())?;
            } else if let Some(remover) = self.remover.as_mut().filter(|_| is_asked_for) {
                remover.remove(path, name, &mut self.report)?;
            }
        }
        Ok(())
    }

    /// Gives the directories their metadata, from the inside out. Any earlier, a new entry would
    /// change the mtime or inherit an ACL, and a mode might bar the way to a link's first name.
    fn finish_dirs(&mut self) -> Result<()> {
        for dir in std::mem::take(&mut self.filled_dirs) {
            if !self.request.is_dry_run
                && let Err(error) = self.finish_dir(&dir)
            {
                self.report.note_unless_fatal(&dir.path, error)?;
            }
        }
        Ok(())
    }

    fn finish_dir(&mut self, FilledDir { path, attrs, finish }: &FilledDir) -> Result<()> {
        let dir = self.opener.dir(path)?;
        let open = || HeldFile::open(dir, ".".as_ref());
        match *finish {
            Finish::Keep(None) => Ok(()),
            Finish::Keep(Some(mode)) => open()?.set_mode(mode),
            Finish::Mtime if FileStat::of(dir)?.mtime() == attrs.mtime => Ok(()),
            Finish::Mtime => open()?.set_mtime(attrs.mtime),
            Finish::All => {
                let held = open()?;
                if self.request.if_present != IfPresent::Refuse {
                    remove_other_xattrs(&held, path, attrs, &mut self.report);
                }
                set_attrs(&held, path, attrs, Kind::Dir, &mut self.report);
                Ok(())
            }
        }
    }
}

/// All else.
impl CheckoutWriter<'_> {
    fn write_leaf(
        &mut self,
        parent: &TreePath,
        name: &Name,
        entry: &Entry,
        state: DirState,
    ) -> Result<()> {
        let path = parent.join(name);
        let mut found = self.find(parent, name, state)?;
        let action = if found.is_some() { Action::Replace } else { Action::Create };
        if found.take_if(|stat| stat.kind() == FileType::Directory).is_some() {
            self.remove_dir_in_the_way(parent, name)?;
        }
        let first = entry.link.and_then(|_| self.link_targets.get(entry));
        if let Some(first_inode) = first.map(|first| first.inode) {
            if found.as_ref().is_some_and(|stat| Some(stat.inode()) == first_inode) {
                return Ok(());
            }
            match self.link_to_first_name(parent, name, entry, found.is_some()) {
                Ok(()) => {
                    self.report.add(action, &path);
                    return Ok(());
                }
                Err(error) => self
                    .report
                    .note_unless_fatal(&path, error.during("it is a copy, not a hard link"))?,
            }
        }
        let difference = match &found {
            Some(stat) => self.comparer.compare(self.opener.dir(parent)?, name, stat, entry)?,
            None => Difference::Content,
        };
        let kept = match (difference, &found) {
            (Difference::None, Some(stat)) => Some(stat.inode()),
            (Difference::Metadata, Some(stat)) => {
                self.mend_attrs(parent, name, entry, stat.inode())?;
                self.report.add(Action::Metadata, &path);
                Some(stat.inode())
            }
            _ => {
                self.make_anew(parent, name, entry, state, found.is_some())?;
                self.report.bytes_written +=
                    entry.as_file().map_or(0, |file| file.size - file.holes);
                self.report.add(action, &path);
                None
            }
        };
        if entry.link.is_some() {
            let target =
                HardLinkTarget { parent: parent.clone(), name: name.detached(), inode: kept };
            self.link_targets.insert(entry.clone(), target);
        }
        Ok(())
    }

    fn make_anew(
        &mut self,
        parent: &TreePath,
        name: &Name,
        entry: &Entry,
        state: DirState,
        replaces: bool,
    ) -> Result<()> {
        if self.request.is_dry_run {
            return Ok(());
        }
        let path = parent.join(name);
        let unfinished =
            Unfinished { dir: self.opener.dir(parent)?, name: self.temporary.as_os_str() };
        let held = unfinished.create(&entry.content, self.store, self.progress)?;
        if state != DirState::New {
            remove_other_xattrs(&held, &path, &entry.attrs, &mut self.report);
        }
        set_attrs(&held, &path, &entry.attrs, entry.content.kind(), &mut self.report);
        if replaces && entry.as_file().is_some() {
            // Otherwise a power cut could leave neither the old bytes nor the new.
            held.file.sync_data()?;
        }
        unfinished.finish(name, replaces)?;
        self.comparer.known.confirm(&FileStat::of(&held)?, entry);
        Ok(())
    }

    fn mend_attrs(
        &mut self,
        parent: &TreePath,
        name: &Name,
        entry: &Entry,
        inode: InodeId,
    ) -> Result<()> {
        if self.request.is_dry_run {
            return Ok(());
        }
        let path = parent.join(name);
        let held = HeldFile::open_path(self.opener.dir(parent)?, name.as_os_str())?;
        if FileStat::of(&held)?.inode() != inode {
            return Err(Error::failed("something else took its place as it was compared"));
        }
        if entry.as_file().is_some() && !geteuid().is_root() {
            // Changing xattrs needs the right to write. It fails on somebody else's, as all else will.
            _ = held.set_mode(0o600);
        }
        remove_other_xattrs(&held, &path, &entry.attrs, &mut self.report);
        set_attrs(&held, &path, &entry.attrs, entry.content.kind(), &mut self.report);
        self.comparer.known.confirm(&FileStat::of(&held)?, entry);
        Ok(())
    }

    /// Adds a name to a file that is there already.
    fn link_to_first_name(
        &mut self,
        parent: &TreePath,
        name: &Name,
        entry: &Entry,
        replaces: bool,
    ) -> Result<()> {
        let Some(first) = self.link_targets.get(entry).filter(|_| !self.request.is_dry_run) else {
            return Ok(());
        };
        let from = self.link_opener.dir(&first.parent)?;
        let unfinished =
            Unfinished { dir: self.opener.dir(parent)?, name: self.temporary.as_os_str() };
        // Without `SYMLINK_FOLLOW`, a symlink is linked itself and not its target.
        fs::linkat(
            from,
            first.name.as_os_str(),
            unfinished.dir,
            unfinished.name,
            AtFlags::empty(),
        )?;
        unfinished.finish(name, replaces)
    }

    fn remove_dir_in_the_way(&mut self, parent: &TreePath, name: &Name) -> Result<()> {
        let dir = self.opener.dir(parent)?;
        let has_gone = match &mut self.remover {
            Some(remover) => remover.remove(parent, name, &mut self.report)?,
            None if self.request.is_dry_run => {
                list_sorted(&HeldFile::open(dir, name.as_os_str())?)?.is_empty()
            }
            None => fs::unlinkat(dir, name.as_os_str(), AtFlags::REMOVEDIR).is_ok(),
        };
        let why =
            if self.remover.is_some() { "holds what is spared" } else { "only --delete removes" };
        if has_gone {
            Ok(())
        } else {
            Err(Error::failed(format!("a directory is in its place, which {why}")))
        }
    }
}

/// What is there, and what is wanted.
impl CheckoutWriter<'_> {
    fn find(
        &mut self,
        parent: &TreePath,
        name: &Name,
        state: DirState,
    ) -> Result<Option<FileStat>> {
        if state == DirState::New {
            return Ok(None);
        }
        let stat = match FileStat::at(self.opener.dir(parent)?, name.as_os_str()) {
            Err(error) if error.is(Errno::ENOENT) => return Ok(None),
            stat => stat?,
        };
        if stat.inode() == self.repository || self.own_mounts.contains(&stat.inode().device) {
            return Err(Error::failed("the repository or one of its mounts is in its place"));
        }
        // Only `lost+found` and what it holds can be there.
        if self.request.if_present == IfPresent::Refuse && stat.kind() != FileType::Directory {
            return Err(Errno::EEXIST.into());
        }
        Ok(Some(stat))
    }

    /// Whether `path` is at or below one that was asked for.
    fn is_asked_for(&self, path: &TreePath) -> bool {
        let only = self.request.only;
        only.is_empty() || only.iter().any(|wanted| path.starts_with(wanted))
    }

    /// As `is_asked_for`, or on the way to such a path.
    fn is_wanted(&self, parent: &TreePath, name: &Name) -> bool {
        let path = parent.join(name);
        self.is_asked_for(&path) || self.request.only.iter().any(|wanted| wanted.starts_with(&path))
    }

    /// Whether a directory only leads to what was asked for, or to the revision's sources.
    fn is_way(&self, path: &TreePath) -> bool {
        !self.is_asked_for(path) || !self.sources.iter().any(|source| path.starts_with(source))
    }
}
