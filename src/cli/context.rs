//! What a command has at hand where the repository is open, and what the names that its user types
//! mean there: which branch, which revision, which path.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Seek};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{AtFlags, FileType, StatxFlags, makedev, statx};

use super::output::console::Console;
use super::user::User;
use crate::apart::with_only;
use crate::config::login_author;
use crate::daemon::{Client, Host, Invocation, Mount, MountPlan};
use crate::error::{Error, Result};
use crate::fuse::{AttachOptions, Ownership};
use crate::history::{History, RefName, Revision};
use crate::mount_table::MountDevice;
use crate::object::{Author, TreePath};
use crate::paths::normalize;
use crate::progress::Progress;
use crate::repo::{self, Caller, Repo};
use crate::store::{MARGIN_BYTES, Store};
use crate::work::{CommitNote, Work};

pub(super) struct CommandContext<'a> {
    pub host: &'a Arc<Host>,
    pub user: User<'a>,
    pub console: Console<'a>,
}

/// `B`, or `A..B`.
pub(super) struct RevisionRange {
    /// `A`, which the range leaves out together with its ancestors.
    pub since: Option<Revision>,
    pub last: Revision,
}

impl<'a> CommandContext<'a> {
    pub fn new(
        host: &'a Arc<Host>,
        invocation: &'a Invocation,
        client: &'a dyn Client,
        is_json: bool,
    ) -> Self {
        let console = Console::new(invocation, client, is_json);
        Self { host, user: User::new(invocation, client), console }
    }

    pub fn repo(&self) -> &'a Repo {
        &self.host.repo
    }

    pub fn store(&self) -> &'a Store {
        &self.host.repo.store
    }

    pub fn history(&self) -> &'a History {
        &self.host.repo.history
    }

    /// Shows the user how long work goes, and stops it if the user has left.
    pub fn progress(&self) -> &dyn Progress {
        &self.console
    }

    pub fn caller(&self) -> Caller<'_> {
        Caller {
            mount: self.user.mount_device(),
            zone: self.user.zone(),
            progress: self.progress(),
        }
    }

    /// The branch of the mount through which the repository was named, or else the current branch.
    pub fn branch(&self) -> Result<RefName> {
        self.repo().branch_of(self.user.mount_device())
    }

    /// The writable layer of that branch.
    pub fn work(&self) -> Result<Arc<Work>> {
        self.repo().work_of(self.user.mount_device())
    }

    pub fn resolve(&self, name: &str) -> Result<Revision> {
        self.repo().resolve(&self.caller(), name)
    }

    /// Reads `B` or `A..B`. An end of a range that is left out is `latest`.
    pub fn resolve_range(&self, text: &str) -> Result<RevisionRange> {
        let Some((since, last)) = text.split_once("..") else {
            return Ok(RevisionRange { since: None, last: self.resolve(text)? });
        };
        if last.starts_with('.') && !since.is_empty() {
            return Err(Error::not_found(format!("unknown revision {text}"))
                .with_hint("a range is A..B, with two dots"));
        }
        let resolve_end = |name: &str| self.resolve(if name.is_empty() { "latest" } else { name });
        Ok(RevisionRange { since: Some(resolve_end(since)?), last: resolve_end(last)? })
    }

    /// A path in a revision. As in Git it starts from the current directory, if that is inside
    /// `work/`, `history/` or a revision. Otherwise it starts from the revision's root.
    pub fn tree_path(&self, typed: &Path) -> Result<TreePath> {
        let in_namespace = self.path_in_namespace(typed);
        let in_revision = in_namespace.as_deref().and_then(path_in_revision);
        TreePath::parse(in_revision.unwrap_or(typed).as_os_str().as_bytes())
    }

    pub fn tree_paths(&self, typed: &[PathBuf]) -> Result<Vec<TreePath>> {
        typed.iter().map(|path| self.tree_path(path)).collect()
    }

    /// A note by the user: `REVFS_AUTHOR`, the setting `author`, or the login name at this host.
    pub fn note(&self, message: impl Into<Vec<u8>>) -> CommitNote {
        CommitNote {
            author: Author::parse(&self.author()),
            message: message.into().into(),
            utc_offset: self.user.now().offset().seconds(),
            ..CommitNote::default()
        }
    }

    /// How a mount at `point` is made if no option is given.
    pub fn usual_mount_plan(&self, point: PathBuf) -> Result<MountPlan> {
        Ok(MountPlan {
            point,
            branch: None,
            root: PathBuf::new(),
            options: AttachOptions::default(),
            snapshot_every: self.repo().config()?.snapshot_every.0,
            ownership: Ownership { mounter: self.user.owner(), uid: None, gid: None },
            author: self.author(),
            should_last: true,
            discards_edits: false,
            is_fast: false,
        })
    }

    /// The live mount through which the repository was named.
    pub fn mount(&self) -> Option<Arc<Mount>> {
        self.host.mount_on(self.user.mount_device()?)
    }

    /// A file to read from, or a copy of it if it lies in a mount that this process serves.
    pub fn detach_input(&self, file: File) -> Result<File> {
        // This asks no server.
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let found = statx(&file, "", flags, StatxFlags::TYPE | StatxFlags::SIZE)
            .map_err(io::Error::from)?;
        let device = MountDevice(makedev(found.stx_dev_major, found.stx_dev_minor));
        let is_file = FileType::from_raw_mode(found.stx_mode.into()).is_file();
        if !is_file || self.host.mount_on(device).is_none() {
            return Ok(file);
        }
        self.store().room().require(MARGIN_BYTES + found.stx_size)?;
        let mut copy = self.store().dir().temp_file()?;
        with_only([file, copy.try_clone()?], |[mut file, mut copy]| {
            io::copy(&mut file, &mut copy)
        })?;
        copy.rewind()?;
        Ok(copy)
    }

    pub fn clear_abandoned_forks(&self) {
        repo::clear_abandoned_forks(
            self.repo(),
            &self.note("Snapshot of a run that was cut off"),
            self.progress(),
        );
    }

    pub fn author(&self) -> String {
        if let Some(author) = self.user.env("REVFS_AUTHOR").map(OsStr::to_string_lossy) {
            return author.into_owned();
        }
        let configured = match self.repo().config() {
            Ok(config) => config.author,
            Err(error) => {
                // A mistake in the settings must not keep edits from being committed at an unmount.
                self.console.warn(&error.to_string());
                None
            }
        };
        configured.unwrap_or_else(|| login_author(self.user.owner().uid))
    }

    /// Where a typed path lies in the whole namespace, if it leads into the user's mount.
    fn path_in_namespace(&self, typed: &Path) -> Option<PathBuf> {
        let named = self.user.mount()?;
        let absolute = normalize(&self.user.absolute(typed));
        let in_mount = absolute.strip_prefix(&named.point).ok()?;
        match self.host.mount_on(named.device) {
            Some(mount) => Some(mount.whole_path(in_mount)),
            // Its daemon has died, so what it showed is not known. Most show everything.
            None => Some(in_mount.to_owned()),
        }
    }
}

/// The rest of a path of the namespace, below the directory that stands for a revision's root.
fn path_in_revision(in_namespace: &Path) -> Option<&Path> {
    let mut rest = in_namespace.components();
    match rest.next()?.as_os_str().as_bytes() {
        b"work" | b"latest" | b"history" => {}
        b"revs" => {
            let _number = rest.next()?;
        }
        _ => return None,
    }
    Some(rest.as_path())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_in_the_namespace_counts_from_its_revisions_root() {
        let rest = |path: &'static str| path_in_revision(Path::new(path))?.to_str();
        assert_eq!(rest("work/src/a"), Some("src/a"));
        assert_eq!(rest("history/src"), Some("src"));
        assert_eq!(rest("latest"), Some(""));
        assert_eq!(rest("revs/12/src/a"), Some("src/a"));
        assert_eq!(rest("revs"), None);
        assert_eq!(rest("workshop/a"), None);
        assert_eq!(rest(""), None);
    }
}
