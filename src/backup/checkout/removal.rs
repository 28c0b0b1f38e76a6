//! Deleting what the revision lacks.
//!
//! A revision says nothing of what it could not have held. So these are spared: all that lies outside
//! its sources, what its backup left out, whatever is mounted, `lost+found`, and the repository.

use std::fs::File;

use rustix::fs::{AtFlags, FileType, unlinkat};

use super::attrs::unlock_dir;
use super::report::{Action, CheckedOut};
use crate::backup::held_file::HeldFile;
use crate::backup::left_out::LeftOut;
use crate::backup::listing::list_sorted;
use crate::backup::opener::DirOpener;
use crate::backup::patterns::read_ignore_file;
use crate::backup::stat::{FileStat, InodeId};
use crate::backup::user_files::real_path;
use crate::error::{Context, Error, Result};
use crate::history::Origin;
use crate::object::{Commit, Name, Source, TreePath, with_stack};
use crate::paths::LOST_AND_FOUND;
use crate::progress::Progress;
use crate::work::IgnoreRules;

pub(super) struct Remover<'a> {
    /// The place of each source and its rules, each after those that hold it.
    scopes: Vec<(TreePath, IgnoreRules)>,
    left_out: LeftOut,
    repository: InodeId,
    is_dry_run: bool,
    opener: DirOpener<'a>,
    progress: &'a dyn Progress,
}

impl<'a> Remover<'a> {
    pub fn new(
        source: &dyn Source,
        commit: &Commit,
        repository: InodeId,
        is_dry_run: bool,
        mut opener: DirOpener<'a>,
        progress: &'a dyn Progress,
    ) -> Result<Self> {
        let left_out = LeftOut::of(commit)?;
        let mut scopes = Vec::new();
        for place in source_places(commit) {
            let rules = match left_out.patterns.iter().find(|(other, _)| *other == place) {
                Some((_, patterns)) => IgnoreRules::with_excludes(&[], patterns)?,
                None if Origin::of(commit).sources.is_empty() => {
                    // It may be lacking since it ignores itself.
                    let stored = IgnoreRules::of_tree(source, &commit.root())
                        .ok()
                        .filter(|it| !it.is_empty());
                    stored.map_or_else(
                        || IgnoreRules::parse(&read_ignore_file(opener.dir(&place)?)?),
                        Ok,
                    )?
                }
                None => IgnoreRules::parse(&[])?,
            };
            scopes.push((place, rules));
        }
        Ok(Self { scopes, left_out, repository, is_dry_run, opener, progress })
    }

    /// Removes a name and all below it, less what is spared. Says whether it has gone.
    pub fn remove(
        &mut self,
        parent: &TreePath,
        name: &Name,
        report: &mut CheckedOut,
    ) -> Result<bool> {
        let path = parent.join(name);
        self.progress.advance(0)?;
        match self.try_to_remove(parent, name, report) {
            Ok(has_gone) => {
                if has_gone {
                    report.add(Action::Delete, &path);
                }
                Ok(has_gone)
            }
            Err(error) => report.note_unless_fatal(&path, error).map(|()| false),
        }
    }

    fn try_to_remove(
        &mut self,
        parent: &TreePath,
        name: &Name,
        report: &mut CheckedOut,
    ) -> Result<bool> {
        let path = parent.join(name);
        let Some((top, rules)) = self.scopes.iter().rfind(|(top, _)| path.starts_with(top)) else {
            return Ok(false);
        };
        let LeftOut { markers, max_size, unread, .. } = &self.left_out;
        if unread.iter().any(|unread| path.starts_with(unread) && unread.starts_with(top)) {
            return Ok(false);
        }
        let top_dir = if path == *top { parent } else { top };
        let device = FileStat::of(self.opener.dir(top_dir)?)?.inode().device;
        let dir = self.opener.dir(parent)?;
        if FileStat::of(dir)?.inode().device != device
            || FileStat::is_other_filesystem(dir, name.as_os_str())?
            || markers.iter().any(|marker| marker.is_in(dir))
        {
            return Ok(false);
        }
        let stat = FileStat::at(dir, name.as_os_str())?;
        let is_dir = stat.kind() == FileType::Directory;
        let is_filesystems = is_dir && name.as_os_str() == LOST_AND_FOUND;
        let is_ignored = rules.ignores(&path.strip_prefix(top).unwrap_or_default(), is_dir)
            || (!is_dir && max_size.is_some_and(|max| stat.size() > max));
        if is_filesystems || is_ignored || stat.is_mount_point() || stat.inode() == self.repository
        {
            return Ok(false);
        }
        if is_dir && !self.empty(&path, &stat, report)? {
            return Ok(false);
        }
        if !self.is_dry_run {
            let flags = if is_dir { AtFlags::REMOVEDIR } else { AtFlags::empty() };
            unlinkat(self.opener.dir(parent)?, name.as_os_str(), flags)
                .context(|| "cannot delete it")?;
        }
        Ok(true)
    }

    /// Says whether nothing is left in the directory.
    fn empty(&mut self, path: &TreePath, stat: &FileStat, report: &mut CheckedOut) -> Result<bool> {
        if !self.is_dry_run
            && let Some((parent, name)) = path.split_last()
        {
            let held = HeldFile::open_path(self.opener.dir(&parent)?, name.as_os_str())?;
            unlock_dir(&held, stat);
        }
        let names = list_sorted(&HeldFile::open(self.opener.dir(path)?, ".".as_ref())?)?;
        let mut is_empty = true;
        for listed in names {
            is_empty &= with_stack(|| self.remove(path, &listed.name, report))?;
        }
        Ok(is_empty)
    }
}

/// Refuses a target that holds the revision's one source. The revision's root is that source, so all that
/// lies beside it would go. restic restores under the full path, and so does the habit.
pub(super) fn require_not_above_source(commit: &Commit, target: &File) -> Result<()> {
    let Some(real) = real_path(target) else { return Ok(()) };
    let sources = Origin::of(commit).sources;
    let root = sources
        .iter()
        .filter(|source| source.place.is_root())
        .find_map(|source| source.path.as_ref());
    match root.filter(|path| path.starts_with(&real) && **path != real && path.exists()) {
        Some(path) => Err(Error::failed(format!(
            "the revision is of {}, so --delete would remove that and all beside it",
            path.display()
        ))
        .with_hint("name that directory itself")),
        None => Ok(()),
    }
}

/// The parts of a revision that show all that was there. One that is no backup has only its root.
pub(super) fn source_places(commit: &Commit) -> Vec<TreePath> {
    let places = Vec::from_iter(Origin::of(commit).sources.into_iter().map(|source| source.place));
    if places.is_empty() { vec![TreePath::root()] } else { places }
}
