//! Keeping the user's edits safe while a command changes `work/` under them.

use crate::error::{ErrorKind, Result};
use crate::history::{RevNo, Transaction};
use crate::object::Entry;
use crate::progress::Progress;
use crate::store::Durability;
use crate::work::branch_lock::BranchLock;
use crate::work::layer::Work;
use crate::work::snapshot::commit::{snapshot, write_commit};
use crate::work::snapshot::ignore_rules::IgnoreRules;
use crate::work::snapshot::ignored_files::{no_longer_ignored, read_ignore_rules};
use crate::work::snapshot::note::CommitNote;

/// How often an update is tried when a writer keeps getting in its way.
const MAX_ATTEMPTS: usize = 4;

/// Commits the edits that are in a command's way, and remembers where they went.
pub(crate) struct Rescue<'a> {
    note: CommitNote,
    pub(in crate::work) progress: &'a dyn Progress,
    /// The revisions that hold the edits, oldest first. They stay even if the command fails.
    pub saved: Vec<RevNo>,
}

impl<'a> Rescue<'a> {
    /// `note` is for the commits that it makes.
    pub fn new(note: CommitNote, progress: &'a dyn Progress) -> Self {
        Self { note, progress, saved: Vec::new() }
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
    pub(super) fn set_aside(&mut self, lock: &BranchLock, root: &Entry) -> Result<()> {
        let writer = lock.work.store().writer();
        let commit = write_commit(lock, &writer, &self.note, root)?;
        writer.flush()?;
        let mut transaction = Transaction::begin(&lock.work.history)?;
        let revision = commit.add(&mut transaction)?;
        transaction.commit(Durability::PowerLoss)?;
        self.saved.push(revision.number);
        Ok(())
    }

    /// Runs an update of what `work/` shows, again if newer edits were in its way. Then warns of
    /// files that it has stopped ignoring.
    ///
    /// `update` must stage or commit the edits itself, so that each attempt takes in the newer
    /// ones.
    pub(in crate::work) fn run_update<T>(
        &mut self,
        lock: &BranchLock,
        mut update: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let work = lock.work;
        let old_rules = read_ignore_rules(work)?;
        let mut attempt = 1;
        loop {
            match update(self) {
                Ok(value) => {
                    self.warn_of_exposed(work, &old_rules);
                    return Ok(value);
                }
                Err(error) if error.kind() == ErrorKind::PendingEdits && attempt < MAX_ATTEMPTS => {
                    attempt += 1;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Warns if the update brought rules that no longer ignore some file in `work/`.
    fn warn_of_exposed(&self, work: &Work, old_rules: &IgnoreRules) {
        // Rules that cannot be read let no snapshot through, so they expose nothing.
        let Ok(new_rules) = read_ignore_rules(work) else { return };
        let exposed = no_longer_ignored(&work.state.lock().tree, old_rules, &new_rules);
        let [first, rest @ ..] = &exposed[..] else { return };
        let more =
            if rest.is_empty() { String::new() } else { format!(" (and {} more)", rest.len()) };
        self.progress.warn(&format!(
            "{first}{more} is no longer ignored, and the next snapshot will commit it"
        ));
    }
}
