//! Committing an ordinary directory, with all that the settings and the mounts leave out.

use std::fs::File;
use std::path::Path;

use super::caller::Caller;
use super::open::Repo;
use crate::backup::{self, DirectorySnapshot, SourceSelection};
use crate::config::Config;
use crate::error::Result;
use crate::remote::with_overflow;
use crate::work::CommitNote;

/// A directory to commit. It must have passed [`require_outside`](super::require_outside).
pub(crate) struct Backup<'a> {
    pub source: &'a File,
    /// Its absolute path, with which a pattern may start.
    pub path: &'a Path,
    /// Patterns to leave out, beside those of the settings.
    pub excludes: &'a [String],
    /// Stay on one filesystem, even if the settings do not say so.
    pub one_file_system: bool,
    /// Read every file, even those that look unchanged.
    pub reread: bool,
}

/// Makes a directory the newest revision of the caller's branch, which must have no edits.
///
/// The repository and its mounts, dead or alive, are always left out.
pub(crate) fn snapshot_directory(
    repo: &Repo,
    caller: &Caller,
    config: &Config,
    request: &Backup,
    note: &CommitNote,
) -> Result<DirectorySnapshot> {
    let work = repo.work_of(caller.mount)?;
    let excludes = [&config.exclude, request.excludes].concat();
    let mut selection = SourceSelection::new(request.source, request.path, &excludes)?;
    selection.one_file_system = request.one_file_system || config.one_file_system;
    selection.own_mounts = repo.mounts.devices()?.iter().map(|device| device.0).collect();
    selection.reread = request.reread;
    let Repo { branches, .. } = repo;
    with_overflow(branches, caller.progress, |overflow| {
        backup::snapshot_directory(
            branches,
            &work,
            request.source,
            &selection,
            note,
            overflow,
            caller.progress,
        )
    })
}
