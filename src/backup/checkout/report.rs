//! What a checkout has done, or would do.

use nix::errno::Errno;

use crate::backup::problem::Problem;
use crate::error::{Error, ErrorKind, Result};
use crate::object::TreePath;

/// After one of these, all that follows would fail in the same way.
const FATAL_ERRNOS: [Errno; 3] = [Errno::ENOSPC, Errno::EDQUOT, Errno::EROFS];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Create,
    Replace,
    /// Its content was right.
    Metadata,
    Delete,
}

impl Action {
    pub fn word(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Replace => "replace",
            Self::Metadata => "metadata",
            Self::Delete => "delete",
        }
    }
}

#[derive(Default)]
pub(crate) struct CheckedOut {
    /// In the order of the walk. Only a dry run lists them.
    pub actions: Option<Vec<(Action, TreePath)>>,
    /// By [`Action`].
    counts: [u64; 4],
    pub bytes_written: u64,
    pub problems: Vec<Problem>,
    /// How many files an ordinary user could not give to their owners.
    pub(super) owners_not_restored: u64,
}

impl CheckedOut {
    pub(super) fn new(is_dry_run: bool) -> Self {
        Self { actions: is_dry_run.then(Vec::new), ..Self::default() }
    }

    pub fn count(&self, action: Action) -> u64 {
        self.counts[action as usize]
    }

    pub(super) fn add(&mut self, action: Action, path: &TreePath) {
        self.counts[action as usize] += 1;
        if let Some(actions) = &mut self.actions {
            actions.push((action, path.clone()));
        }
    }

    /// Notes a failure, or returns it if the disk is full or read-only, or the user has gone.
    pub(super) fn note_unless_fatal(&mut self, path: &TreePath, error: Error) -> Result<()> {
        let is_fatal = FATAL_ERRNOS.iter().any(|errno| error.is(*errno));
        if is_fatal || error.kind() == ErrorKind::Abandoned {
            return Err(error.during(path));
        }
        self.note_if_failed(path, Err(error));
        Ok(())
    }

    pub(super) fn note_if_failed(&mut self, path: &TreePath, outcome: Result<()>) {
        if let Err(error) = outcome {
            self.problems.push(Problem { path: path.clone(), error });
        }
    }
}
