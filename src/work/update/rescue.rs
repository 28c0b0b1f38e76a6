//! Keeping the user's edits safe while a command changes `work/` under them.

use std::collections::BTreeSet;

use super::touch::{touch_changed, warn_of_old_mtimes};
use crate::error::{ErrorKind, Result};
use crate::history::{RevNo, Revision, Transaction};
use crate::object::{Entry, TreePath};
use crate::progress::Progress;
use crate::store::Durability;
use crate::work::branch_lock::BranchLock;
use crate::work::snapshot::commit::{snapshot, stage, write_commit};
use crate::work::snapshot::ignored_files::{IgnoredPath, pending_ignored};
use crate::work::snapshot::note::CommitNote;

/// How often an update is tried when a writer keeps getting in its way.
const MAX_ATTEMPTS: usize = 4;

/// Commits the edits that are in a command's way, and remembers where they went.
pub(crate) struct Rescue<'a> {
    note: CommitNote,
    pub(in crate::work) progress: &'a dyn Progress,
    /// The revisions that hold the edits, oldest first. They stay even if the command fails.
    pub saved: Vec<RevNo>,
    /// Whether the files that an update changes get the present time.
    pub touches: bool,
}

impl<'a> Rescue<'a> {
    /// `note` is for the commits that it makes.
    pub fn new(note: CommitNote, progress: &'a dyn Progress) -> Self {
        Self { note, progress, saved: Vec::new(), touches: false }
    }

    /// Commits any pending edits on the branch.
    pub fn commit(&mut self, lock: &BranchLock) -> Result<()> {
        let snapshot = snapshot(lock, &self.note, self.progress)?;
        if snapshot.is_new
            && let Some(head) = snapshot.head
        {
            self.saved.push(head.number);
        }
        Ok(())
    }

    /// Makes a staged root a revision on no branch. What is being thrown away must not become `latest`.
    pub(super) fn set_aside(&mut self, lock: &BranchLock, root: &Entry) -> Result<Revision> {
        let writer = lock.work.store().writer();
        let commit = write_commit(lock, &writer, &self.note, root)?;
        writer.flush()?;
        let mut transaction = Transaction::begin(&lock.work.history)?;
        let revision = commit.add(&mut transaction)?;
        transaction.commit(Durability::PowerLoss)?;
        self.saved.push(revision.number);
        Ok(revision)
    }

    /// Runs an update of what `work/` shows, again if newer edits were in its way. Then touches
    /// what has changed, and warns of files that it has stopped ignoring.
    ///
    /// `update` must stage or commit the edits itself, so that each attempt takes in the newer
    /// ones.
    pub(in crate::work) fn run_update<T>(
        &mut self,
        lock: &BranchLock,
        mut update: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let ignored = pending_ignored(lock.work)?;
        let minds_mtimes = self.touches || !ignored.is_empty();
        let before = minds_mtimes.then(|| stage(lock, self.progress)).transpose()?;
        let mut attempt = 1;
        loop {
            match update(self) {
                Ok(value) => {
                    self.follow_up(lock, before, &ignored);
                    return Ok(value);
                }
                Err(error) if error.kind() == ErrorKind::PendingEdits && attempt < MAX_ATTEMPTS => {
                    attempt += 1;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// The update is done by now, so nothing here can fail it.
    fn follow_up(&self, lock: &BranchLock, before: Option<Entry>, ignored: &[IgnoredPath]) {
        let Some(before) = before else { return };
        let outcome = match ignored.iter().map(|it| it.mtime).max() {
            Some(newest) if !self.touches => {
                warn_of_old_mtimes(lock, before, newest, self.progress)
            }
            _ => touch_changed(lock, before),
        };
        if let Err(error) = outcome {
            self.progress
                .warn(&format!("files may have older mtimes than what was built: {error}"));
        }
        self.warn_of_exposed(lock, ignored);
    }

    /// Warns if the update brought rules that no longer ignore some file in `work/`.
    fn warn_of_exposed(&self, lock: &BranchLock, were_ignored: &[IgnoredPath]) {
        // Rules that cannot be read let no snapshot through, so they expose nothing.
        let Ok(ignored) = pending_ignored(lock.work) else { return };
        let ignored = BTreeSet::from_iter(ignored.into_iter().map(|it| it.path));
        let is_exposed = |path: &&TreePath| {
            let mut at_or_above =
                std::iter::successors(Some((*path).clone()), |it| Some(it.split_last()?.0));
            !at_or_above.any(|it| ignored.contains(&it))
        };
        let exposed = Vec::from_iter(were_ignored.iter().map(|it| &it.path).filter(is_exposed));
        let [first, rest @ ..] = &exposed[..] else { return };
        let more =
            if rest.is_empty() { String::new() } else { format!(" (and {} more)", rest.len()) };
        self.progress.warn(&format!(
            "{first}{more} is no longer ignored, and the next snapshot will commit it"
        ));
    }
}
